//! Replaces a file whole or not at all, with regard to what was there.
//!
//! The new file keeps the old one's owner and mode, and a link to it stays a link. A draft's name
//! has its writer's process id, so that the next writer can remove one that was left behind.

use std::{
    fs::{self, File, Metadata, Permissions},
    io,
    os::{
        fd::AsFd,
        unix::fs::{MetadataExt, PermissionsExt, fchown},
    },
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

const PREFIX: &str = ".fpcd-draft-";
const MAX_LINKS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    OwnerOnly,
    /// A new file is for its writer alone. Any other goes to the owner of its folder.
    Backup,
}

pub struct Draft {
    file: NamedTempFile,
    pub target: PathBuf,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether it is a pipe, a device or an open descriptor, which is written into and never replaced.
pub fn is_stream(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd"].iter().any(|it| path.starts_with(it))
        || path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir())
}

/// A user's link must not lead root to write where that user could not.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Some(link) = path.symlink_metadata().ok().filter(Metadata::is_symlink) else {
            return Ok(path);
        };
        path = folder_of(&path).join(fs::read_link(&path)?);
        if ![0, rustix::process::geteuid().as_raw(), folder_of(&path).metadata()?.uid()]
            .contains(&link.uid())
        {
            return Err(io::Error::other(
                "it is another user's link, into a folder that is not that user's",
            ));
        }
    }
    Err(rustix::io::Errno::LOOP.into())
}

fn remove_abandoned(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let writer = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.split_once('-'));
        let writer = writer.and_then(|(pid, _)| {
            rustix::process::Pid::from_raw(pid.parse::<u32>().ok()?.try_into().ok()?)
        });
        if writer.is_some_and(|pid| {
            rustix::process::test_kill_process(pid) == Err(rustix::io::Errno::SRCH)
        }) {
            _ = fs::remove_file(entry.path());
        }
    }
}

impl Draft {
    pub fn begin(path: &Path, access: Access) -> io::Result<Self> {
        let target = follow_links(path)?;
        let (folder, prefix) = (folder_of(&target), format!("{PREFIX}{}-", std::process::id()));
        remove_abandoned(folder);
        let (file, folder) =
            (tempfile::Builder::new().prefix(&prefix).tempfile_in(folder)?, folder.metadata()?);
        // In a folder such as /tmp, anybody could have left the old file there.
        let old = target.metadata().ok().filter(|it| {
            folder.mode() & 0o002 == 0 || it.uid() == rustix::process::geteuid().as_raw()
        });
        let mode = match (access, old.as_ref().map(|it| it.mode() & 0o777)) {
            (Access::Public, mode) => mode.unwrap_or(0o644),
            (Access::Backup, Some(mode)) => mode & 0o770,
            _ => 0o600,
        };
        // Only root may give a file away, and only root needs to.
        if let Some(owner) = old.or((access != Access::Backup).then_some(folder)) {
            _ = fchown(file.as_file(), Some(owner.uid()), Some(owner.gid()));
        }
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        Ok(Self { file, target })
    }

    /// Room for a while in this folder, or else among the temporary files.
    pub fn scratch(folder: &Path) -> io::Result<Self> {
        let begin = |folder: &Path| Self::begin(&folder.join(PREFIX), Access::Backup);
        begin(folder).or_else(|_| begin(&std::env::temp_dir()))
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    pub fn commit(self) -> io::Result<()> {
        self.file().sync_all()?;
        self.file.persist(&self.target)?;
        File::open(folder_of(&self.target))?.sync_all()
    }
}

/// Lets `fill` write a file's new content, or write into a stream.
pub fn write_with<E: From<io::Error>>(
    path: &Path,
    access: Access,
    fill: impl FnOnce(&File) -> Result<(), E>,
) -> Result<(), E> {
    if path == "/dev/stdout" {
        // A socket, or another user's pipe, cannot be opened again by its path.
        return fill(&io::stdout().as_fd().try_clone_to_owned()?.into());
    } else if is_stream(path) {
        return fill(&File::options().append(true).open(path)?);
    }
    fs::create_dir_all(folder_of(path))?;
    let draft = Draft::begin(path, access)?;
    fill(draft.file())?;
    Ok(draft.commit()?)
}
