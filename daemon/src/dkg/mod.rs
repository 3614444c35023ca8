//! Generates the committee's key without a dealer, by files that the operators exchange.
//!
//! The protocol is commonware's Feldman/Desmedt DKG. Every member must take part in every stage:
//! a member that is missing or cheats stops the ceremony and is named, and no share is ever revealed.

mod files;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use commonware_codec::{Decode, Encode};
use commonware_cryptography::{
    bls12381::{
        dkg::feldman_desmedt::{
            Dealer, DealerLogSummary, DealerPubMsg, Error, FinalizeError, Info, Logs, Player,
            Reveal, SignedDealerLog,
        },
        primitives::{sharing::Mode, variant::MinSig},
    },
    ed25519::{PrivateKey, PublicKey},
};
use commonware_parallel::Sequential;
use commonware_utils::{TryCollect, ordered::Set};
use crypto_box::aead::OsRng;
use ed25519_dalek::{SigningKey, VerifyingKey};
use fpc_proto::{Digest, NodeId, wire::Bytes};
use rand::{SeedableRng, rngs::ChaCha12Rng};

pub use self::files::CommitteeFile;
use self::files::{CeremonyFile, Folder, Stage};
use crate::beacon::{
    committee::{self, MAX_PARTICIPANTS, Majority},
    scheme::decode,
};
use crate::files::{
    genesis::{BeaconSource, Genesis},
    home::Home,
    keys,
    text::{self, Access},
};

pub enum Progress {
    /// These files of other members have to arrive first.
    Waiting(Vec<PathBuf>),
    /// All members must see the same fingerprint.
    Done { fingerprint: Digest, committee_file: PathBuf },
}

pub fn begin(folder: &Path, mut members: Vec<NodeId>) -> Result<PathBuf> {
    let path = folder.join("ceremony.json");
    ensure!(!path.exists(), "{} exists; begin each ceremony in a new folder", path.display());
    committee::check_members(&members)?;
    members.sort();
    members.iter().try_for_each(|member| public_key(*member).map(drop))?;
    let file = CeremonyFile { version: files::VERSION, ceremony: Digest(rand::random()), members };
    text::write_json(&path, &file, Access::Public)?;
    Ok(path)
}

/// Only the ceremonies of the first release are not.
pub fn is_signed(folder: &Path) -> Result<bool> {
    Ok(CeremonyFile::read(&folder.join("ceremony.json"))?.is_signed())
}

fn public_key(member: NodeId) -> Result<PublicKey> {
    let usable = VerifyingKey::from_bytes(&member.0).is_ok_and(|key| !key.is_weak());
    decode(&member.0)
        .filter(|_| usable)
        .with_context(|| format!("{member} is not a usable public key"))
}

fn bytes(value: &impl Encode) -> Bytes {
    Bytes(value.encode().to_vec())
}

/// Does every stage that the files in `folder` allow. Running it again is harmless.
pub fn step(home: &Home, folder: &Path) -> Result<Progress> {
    let key = keys::read_node_key(&home.node_key())?;
    let ceremony = CeremonyFile::read(&folder.join("ceremony.json"))?;
    let (id, members) = (NodeId::of(&key), &ceremony.members);
    committee::check_members(members)?;
    ensure!(members.is_sorted(), "ceremony.json was changed: its members are not sorted");
    let place = members
        .binary_search(&id)
        .ok()
        .with_context(|| format!("this node, {id}, is not a member"))?;
    let folder = Folder { path: folder, ceremony: &ceremony };

    let publics: Vec<_> =
        members.iter().map(|member| public_key(*member)).collect::<Result<_>>()?;
    let set: Set<_> = publics.iter().cloned().try_collect()?;
    ensure!(set.iter().eq(&publics), "the members' keys sort differently than their ids");
    // With the version, so that members who are shown different ones cannot finish together.
    let namespace =
        [format!("fpcd v{} dkg", ceremony.version).as_bytes(), &ceremony.ceremony.0].concat();
    let info = Info::<MinSig, PublicKey>::new::<Majority>(
        &namespace,
        0,
        None,
        Mode::NonZeroCounter,
        Reveal::V1,
        set.clone(),
        set,
    )?;
    let signer: PrivateKey = decode(key.as_bytes()).context("the node key is unusable")?;

    let seed_file = home.path().join(format!("dkg-{:.16}.key", ceremony.ceremony));
    if !seed_file.exists() {
        let dealt = folder.file(Stage::Deal, id);
        if dealt.exists() {
            folder
                .read(Stage::Deal, id)
                .context("this member has not dealt yet; remove the file under its name")?;
            bail!("{} is missing; begin a new ceremony", seed_file.display());
        }
        keys::write_secret(&seed_file, id, rand::random())?;
    }
    // The stored seed gives the same dealing in every run. The members go into it, so that a
    // changed list cannot draw further shares of one polynomial.
    let listed: Vec<u8> = members.iter().flat_map(|member| member.0).chain(namespace).collect();
    let rng = ChaCha12Rng::from_seed(
        blake3::keyed_hash(&keys::read_secret(&seed_file)?.1, &listed).into(),
    );
    let (mut dealer, commitment, shares) =
        Dealer::start::<Majority>(rng, info.clone(), signer.clone(), None)?;
    if !folder.file(Stage::Deal, id).exists() {
        let sealed =
            members.iter().zip(&shares).map(|(member, (_, share))| seal(*member, &share.encode()));
        let parts = std::iter::once(Ok(bytes(&commitment))).chain(sealed).collect::<Result<_>>()?;
        folder.write(Stage::Deal, &key, parts)?;
    }
    if let missing @ [_, ..] = &folder.missing(Stage::Deal)[..] {
        return Ok(Progress::Waiting(missing.to_vec()));
    }

    let mut player = Player::new(info.clone(), signer)?;
    let mut acks = Vec::new();
    for (&member, public) in members.iter().zip(&publics) {
        let parts = folder.read(Stage::Deal, member)?;
        let mut acknowledge = || {
            let commitment =
                DealerPubMsg::decode_cfg(parts[0].0.clone(), &MAX_PARTICIPANTS).ok()?;
            let share = decode(&unseal(&key, &parts[place + 1])?)?;
            player.dealer_message::<Majority>(public.clone(), commitment, share).ok()?
        };
        acks.push(bytes(&acknowledge().with_context(|| folder.blame(Stage::Deal, member))?));
    }
    folder.write(Stage::Ack, &key, acks)?;
    if let missing @ [_, ..] = &folder.missing(Stage::Ack)[..] {
        return Ok(Progress::Waiting(missing.to_vec()));
    }

    for (&member, public) in members.iter().zip(&publics) {
        decode(&folder.read(Stage::Ack, member)?[place].0)
            .and_then(|ack| dealer.receive_player_ack(public.clone(), ack).ok())
            .with_context(|| folder.blame(Stage::Ack, member))?;
    }
    folder.write(Stage::Log, &key, vec![bytes(&dealer.finalize::<Majority>())])?;
    if let missing @ [_, ..] = &folder.missing(Stage::Log)[..] {
        return Ok(Progress::Waiting(missing.to_vec()));
    }

    let mut logs = Logs::<MinSig, PublicKey, Majority>::new(info.clone());
    for (&member, public) in members.iter().zip(&publics) {
        let log = SignedDealerLog::decode_cfg(
            folder.read(Stage::Log, member)?[0].0.clone(),
            &MAX_PARTICIPANTS,
        );
        let log = log.ok().and_then(|log| log.check(&info)).filter(|(signer, log)| {
            signer == public && matches!(log.summary(), DealerLogSummary::Ok { reveals, .. } if reveals.is_empty())
        });
        let (signer, log) = log.with_context(|| folder.blame(Stage::Log, member))?;
        logs.record(signer, log);
    }
    let explain = |error: FinalizeError<PublicKey>| {
        let is_dealer = |member: &&NodeId| matches!(&error, FinalizeError::Error(Error::InvalidPersistedDealing { dealer }) if dealer.contains(&hex::encode(member.0)));
        match members.iter().find(is_dealer) {
            Some(member) => anyhow!(folder.blame(Stage::Log, *member)),
            None => error.into(),
        }
    };
    let (output, share) =
        player.finalize::<Majority>(&mut rand::rng(), logs, &Sequential).map_err(explain)?;
    let result = CommitteeFile {
        version: 1,
        committee: committee::describe(members.clone(), output.public())?,
    };
    save(home, id, committee::secret_bytes(&share)?, &result, folder.path)
}

fn save(
    home: &Home,
    id: NodeId,
    secret: [u8; 32],
    result: &CommitteeFile,
    folder: &Path,
) -> Result<Progress> {
    let share_file = home.beacon_key();
    ensure!(
        !share_file.exists() || keys::read_secret(&share_file)?.1 == secret,
        "{} holds a share of another committee; move it away first",
        share_file.display()
    );
    keys::write_secret(&share_file, id, secret)?;
    let committee_file = folder.join("committee.json");
    for file in [&home.committee(), &committee_file] {
        text::write_json(file, result, Access::Public)?;
    }
    Ok(Progress::Done { fingerprint: result.fingerprint()?, committee_file })
}

/// Or whoever writes the genesis file could put in a key that it knows, and be a dealer after all.
pub fn check_genesis(home: &Home, genesis: &Genesis) -> Result<()> {
    let file = home.committee();
    if file.exists() {
        let made = CommitteeFile::read(&file)?.committee;
        ensure!(
            matches!(&genesis.beacon, BeaconSource::Committee(named) if *named == made),
            "the genesis file does not name the beacon key that this node helped to generate; ask its author why, and if that is as agreed, delete {}",
            file.display()
        );
    }
    Ok(())
}

/// A sealed box to the X25519 form of the member's identity key.
fn seal(member: NodeId, share: &[u8]) -> Result<Bytes> {
    let key = crypto_box::PublicKey::from(
        VerifyingKey::from_bytes(&member.0)?.to_montgomery().to_bytes(),
    );
    key.seal(&mut OsRng, share)
        .map(Bytes)
        .map_err(|_| anyhow!("cannot encrypt a share for {member}"))
}

fn unseal(key: &SigningKey, sealed: &Bytes) -> Option<Vec<u8>> {
    crypto_box::SecretKey::from(key.to_scalar_bytes()).unseal(&sealed.0).ok()
}
