//! Saves a home, checks what was saved, and puts it back.
//!
//! A backup is a database. A whole one is a tar archive: `backup.json` with the hash of each file,
//! the files, and last the database.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read, Write},
    os::{fd::AsFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use fpc_proto::{Digest, NetworkId, NodeId};
use serde::{Deserialize, Serialize};

use crate::{
    files::{
        config::{Config, Settings},
        draft::{self, Access, Draft},
        genesis::Genesis,
        home::{Home, RETIRED},
        keys,
        mana::MAX_MANA_BYTES,
        text,
    },
    store::{self, Contents},
};

const MANIFEST: &str = "backup.json";
const DATABASE: &str = "fpcd.redb";
const USUAL_FILES: [&str; 9] = [
    "config.toml",
    "genesis.json",
    "committee.json",
    "founders.csv",
    "adoption.json",
    "approval.json",
    "peers.json",
    "fpcd.run",
    "mana.csv",
];
/// Of all files but the database: three of the largest tables, and the rest.
const MAX_FILES_BYTES: u64 = 4 * MAX_MANA_BYTES;

/// By their names in the home.
type Files = BTreeMap<String, Vec<u8>>;

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u64,
    files: BTreeMap<String, Digest>,
}

/// What a backup holds.
pub struct Summary {
    pub database: Contents,
    pub files: Vec<String>,
}

fn owner(home: &Home) -> Result<(NetworkId, NodeId)> {
    Ok((Genesis::read(&home.genesis())?.1, NodeId::of(&keys::read_node_key(&home.node_key())?)))
}

fn hash(reader: impl Read) -> io::Result<Digest> {
    Ok(Digest(blake3::Hasher::new().update_reader(reader)?.finalize().into()))
}

fn is_plain_name(name: &str) -> bool {
    Path::new(name).file_name().is_some_and(|it| it == name)
}

/// The names of the files that a node needs beside its database, and the paths of those that lie elsewhere.
fn needed_files(home: &Home) -> Result<(Vec<String>, Vec<PathBuf>)> {
    let Config { mana_file, token_file, read_token_file, .. } =
        Config::load(home, Settings::default())?;
    let (mut names, mut elsewhere) = (USUAL_FILES.map(String::from).to_vec(), Vec::new());
    for file in [Some(mana_file), token_file, read_token_file].into_iter().flatten() {
        match file.to_str().map(|name| name.trim_start_matches("./")).filter(|it| is_plain_name(it))
        {
            Some(name) => names.push(name.into()),
            None => elsewhere.push(file),
        }
    }
    for entry in fs::read_dir(home.path())? {
        let name = entry?.file_name().into_string().ok();
        names.extend(name.filter(|name| name.ends_with(".key") && !name.starts_with(RETIRED)));
    }
    Ok((names, elsewhere))
}

fn check_out(home: &Home, out: &Path) -> Result<()> {
    let is_same = |name: &str| {
        let resolve = |path: &Path| {
            let path = std::path::absolute(path).ok()?;
            path.canonicalize()
                .ok()
                .or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
        };
        resolve(&home.path().join(name)).is_some_and(|own| Some(own) == resolve(out))
    };
    let given = out.file_name().and_then(|name| name.to_str());
    let reserved =
        given.filter(|it| Home::is_store_file(it) || it.ends_with(".key") || *it == "lock");
    // A home whose config is broken is the more in need of a backup.
    let names = needed_files(home).map_or_else(|_| USUAL_FILES.map(String::from).into(), |it| it.0);
    ensure!(
        !names.iter().map(String::as_str).chain(reserved).chain([DATABASE]).any(is_same),
        "it is a file of the home; name another"
    );
    Ok(())
}

fn write_archive(files: &Files, database: &Path, out: impl Write) -> io::Result<()> {
    let hashes = files.iter().map(|(name, bytes)| Ok((name.clone(), hash(&bytes[..])?)));
    let last = hash(File::open(database)?).map(|it| (DATABASE.into(), it));
    let manifest = serde_json::to_vec(&Manifest {
        version: 1,
        files: hashes.chain([last]).collect::<io::Result<_>>()?,
    })?;
    let mut archive = tar::Builder::new(out);
    let mut append = |name: &str, size: u64, content: &mut dyn Read| {
        let mut header = tar::Header::new_gnu();
        header.set_size(size);
        header.set_mode(0o600);
        header.set_mtime(crate::clock::unix_ms() / 1000);
        archive.append_data(&mut header, name, content)
    };
    for (name, bytes) in
        [(MANIFEST, &manifest)].into_iter().chain(files.iter().map(|(name, it)| (&name[..], it)))
    {
        append(name, bytes.len() as u64, &mut &bytes[..])?;
    }
    append(DATABASE, database.metadata()?.len(), &mut File::open(database)?)?;
    archive.finish()
}

/// The node may be running. An earlier backup at `out` is replaced only by a whole one.
/// Returns the files that a whole backup lacks, as they lie outside the home.
pub fn back_up(home: &Home, out: &Path, is_whole: bool) -> Result<Vec<PathBuf>> {
    let owner = owner(home)?;
    let back_up = || {
        check_out(home, out)?;
        if !is_whole && !draft::is_stream(out) {
            let draft = Draft::begin(out, Access::Backup)?;
            store::copy(&home.database(), &draft, Some(owner))?;
            return Ok(draft.commit().map(|()| Vec::new())?);
        }
        let copy = Draft::scratch(home.path())?;
        store::copy(&home.database(), &copy, Some(owner))?;
        let (names, elsewhere) = if is_whole { needed_files(home)? } else { Default::default() };
        let present = names
            .into_iter()
            .map(|name| (home.path().join(&name), name))
            .filter(|it| it.0.exists());
        let read = |(path, name)| {
            Ok((name, fs::read(&path).with_context(|| format!("cannot read {path:?}"))?))
        };
        let files: Files = present.map(read).collect::<Result<_>>()?;
        ensure!(self::owner(home)? == owner, "the node has switched its key meanwhile; try again");
        draft::write_with(out, Access::Backup, |mut file| match is_whole {
            true => write_archive(&files, copy.path(), file),
            false => io::copy(&mut File::open(copy.path())?, &mut file).map(drop),
        })?;
        Ok(elsewhere)
    };
    back_up()
        .with_context(|| format!("cannot back up {} to {}", home.path().display(), out.display()))
}

/// Returns the files, and writes the database into the draft.
fn read_archive(input: impl Read, database: &Draft) -> Result<Files> {
    let (mut files, mut hashes, mut room) = (Files::new(), BTreeMap::new(), MAX_FILES_BYTES);
    for entry in tar::Archive::new(input).entries()?.raw(true) {
        let mut entry = entry?;
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        ensure!(
            is_plain_name(&name),
            "it holds {}, which is no file of a home",
            text::quoted(&name)
        );
        if name == DATABASE {
            io::copy(&mut entry, &mut database.file())?;
            hashes.insert(name, hash(File::open(database.path())?)?);
        } else {
            room = room.checked_sub(entry.size().max(4096)).context("its files are too large")?;
            let mut bytes = Vec::new();
            entry.read_to_end(&mut bytes)?;
            hashes.insert(name.clone(), hash(&bytes[..])?);
            files.insert(name, bytes);
        }
    }
    let manifest: Manifest =
        text::parse_json(&text::decode(&files.remove(MANIFEST).unwrap_or_default())?)?;
    hashes.remove(MANIFEST);
    let bad = manifest
        .files
        .keys()
        .chain(hashes.keys())
        .find(|it| manifest.files.get(*it) != hashes.get(*it));
    ensure!(
        bad.is_none(),
        "its file {} is damaged or missing",
        text::quoted(bad.map_or("", |it| it))
    );
    Ok(files)
}

/// The backup's files, and its database unless that can be read where it is.
fn unpack(backup: &Path, scratch_folder: &Path) -> Result<(Files, Option<Draft>)> {
    let is_stdin = backup == "/dev/stdin";
    let mut input = if is_stdin {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(backup)?
    };
    let mut start = Vec::new();
    (&mut input).take(MANIFEST.len() as u64).read_to_end(&mut start)?;
    let is_archive = start == MANIFEST.as_bytes();
    if !is_archive && !is_stdin && input.metadata()?.is_file() {
        return Ok((Files::new(), None));
    }
    let (mut input, database) =
        (io::BufReader::new(start.chain(input)), Draft::scratch(scratch_folder)?);
    let files = match is_archive {
        true => read_archive(input, &database)?,
        false => io::copy(&mut input, &mut database.file()).map(|_| Files::new())?,
    };
    Ok((files, Some(database)))
}

/// Reads all that a restore would.
pub fn verify_backup(backup: &Path) -> Result<Summary> {
    let verify = || {
        let folder = std::env::temp_dir();
        let (files, database) = unpack(backup, &folder)?;
        let database = store::copy(
            database.as_ref().map_or(backup, Draft::path),
            &Draft::scratch(&folder)?,
            None,
        )?;
        anyhow::Ok(Summary { database, files: files.into_keys().collect() })
    };
    verify().with_context(|| format!("{} is not a sound backup", backup.display()))
}

/// A file that the home has stays, as it may be newer. Returns where the database that was there has gone.
pub fn restore(home: &Home, backup: &Path) -> Result<Option<PathBuf>> {
    let restore = || {
        let (mut files, database) = unpack(backup, home.path())?;
        if !files.is_empty() {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(home.path())?;
        }
        let _lock = home.lock()?;
        let database = database.as_ref().map_or(backup, Draft::path);
        if !files.is_empty() && home.node_key().exists() {
            let saved = store::copy(database, &Draft::scratch(home.path())?, None)?.owner.1;
            let own = NodeId::of(&keys::read_node_key(&home.node_key())?);
            ensure!(
                saved == own,
                "it is of node {saved}, but the home has the key of {own}; use an empty folder"
            );
            // Its operator may have withdrawn it since.
            files.remove("approval.json");
        }
        for (path, bytes) in files.iter().map(|(name, bytes)| (home.path().join(name), bytes)) {
            if !path.exists() {
                draft::write_with(&path, Access::OwnerOnly, |mut file| file.write_all(bytes))?;
            }
        }
        store::restore(database, &home.database(), owner(home)?)
    };
    restore().with_context(|| format!("cannot restore {}", backup.display()))
}
