//! The three stages of a ceremony, as one dealer or member goes through them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use commonware_codec::{Decode, Encode};
use commonware_cryptography::{
    Signer,
    bls12381::{
        dkg::feldman_desmedt::{
            Dealer, DealerLogSummary, DealerPubMsg, Error, FinalizeError, Info, Logs, Output,
            Player, Reveal, SignedDealerLog,
        },
        primitives::{
            group::Share,
            sharing::{Mode, ModeVersion},
            variant::MinSig,
        },
    },
    ed25519::{PrivateKey, PublicKey},
};
use commonware_parallel::Sequential;
use commonware_utils::{Participant, TryCollect, ordered::Set};
use crypto_box::aead::OsRng;
use ed25519_dalek::{SigningKey, VerifyingKey};
use fpc_proto::{NodeId, wire::Bytes};
use rand::{SeedableRng, rngs::ChaCha12Rng};

use super::files::{Folder, Resharing, Stage};
use crate::{
    beacon::{
        Committee, CommitteeKey,
        committee::{self, MAX_PARTICIPANTS, Majority},
        scheme::decode,
    },
    files::keys,
};

pub(crate) enum Reached {
    /// These files of others have to arrive first.
    Waiting(Vec<PathBuf>),
    /// All that an old member has to do.
    Dealt,
    Share(CommitteeKey, [u8; 32]),
}

pub(super) fn public_key(member: NodeId) -> Result<PublicKey> {
    let usable = VerifyingKey::from_bytes(&member.0).is_ok_and(|key| !key.is_weak());
    decode(&member.0)
        .filter(|_| usable)
        .with_context(|| format!("{member} is not a usable public key"))
}

fn bytes(value: &impl Encode) -> Bytes {
    Bytes(value.encode().to_vec())
}

/// The library tells a dealer's seat from the order of the keys, which a moved seat upsets. So old
/// members deal under these public stand-ins. Their own keys still sign each file.
fn stand_ins(seats: usize) -> Result<Vec<PrivateKey>> {
    let key = |seat: u64| decode(&blake3::derive_key("fpcd v1 dkg seat", &seat.to_le_bytes()));
    let mut keys: Vec<PrivateKey> =
        (0..seats as u64).map(key).collect::<Option<_>>().context("cannot make the seats' keys")?;
    keys.sort_by_cached_key(Signer::public_key);
    Ok(keys)
}

/// The old committee as the library takes it. Of this it uses only the sharing and the players.
fn previous_output(
    previous: &CommitteeKey,
    seats: &[PrivateKey],
) -> Result<Output<MinSig, PublicKey>> {
    let players: Set<_> = seats.iter().map(Signer::public_key).try_collect()?;
    let sharing = Committee::new(previous)?.sharing().clone();
    let parts = ([0_u8; 32], sharing, players.clone(), players, Set::<PublicKey>::default());
    Ok(Output::decode_cfg(parts.encode(), &(MAX_PARTICIPANTS, ModeVersion::v0()))?)
}

/// The stored seed gives the same dealing in every run.
fn dealing_rng(
    folder: &Folder<'_>,
    id: NodeId,
    (secrets, namespace): (&Path, &[u8]),
) -> Result<ChaCha12Rng> {
    let seed_file = secrets.join(format!("dkg-{:.16}.key", folder.ceremony.ceremony));
    if !seed_file.exists() {
        if folder.file(Stage::Deal, id).exists() {
            folder
                .read(Stage::Deal, id)
                .context("this member has not dealt yet; remove the file under its name")?;
            bail!("{} is missing; begin a new ceremony", seed_file.display());
        }
        keys::write_secret(&seed_file, id, rand::random())?;
    }
    // With the members, so that a changed list cannot draw further shares of one polynomial.
    let listed: Vec<u8> = folder.ceremony.members.iter().flat_map(|member| member.0).collect();
    let seed =
        blake3::keyed_hash(&keys::read_secret(&seed_file)?.1, &[&listed, namespace].concat());
    Ok(ChaCha12Rng::from_seed(seed.into()))
}

/// Does every stage that the files allow. Running it again is harmless.
///
/// The dealer's seed goes into the folder `secrets`. `old_share` is needed to deal in a resharing.
pub(crate) fn advance(
    folder: &Folder<'_>,
    key: &SigningKey,
    secrets: &Path,
    old_share: Option<[u8; 32]>,
) -> Result<Reached> {
    let (id, ceremony) = (NodeId::of(key), folder.ceremony);
    let (members, dealers) = (&ceremony.members, ceremony.dealers());
    committee::check_members(members)?;
    ensure!(members.is_sorted(), "ceremony.json was changed: its members are not sorted");
    let (place, turn) = (members.binary_search(&id).ok(), dealers.iter().position(|it| *it == id));
    ensure!(place.or(turn).is_some(), "this node, {id}, is not a member");

    let publics: Vec<_> =
        members.iter().map(|member| public_key(*member)).collect::<Result<_>>()?;
    let players: Set<_> = publics.iter().cloned().try_collect()?;
    ensure!(players.iter().eq(&publics), "the members' keys sort differently than their ids");
    let signer: PrivateKey = decode(key.as_bytes()).context("the node key is unusable")?;
    let (mut previous, mut dealer_keys, mut dealing) =
        (None, publics.clone(), (signer.clone(), None));
    if let Some(Resharing { previous: old, .. }) = &ceremony.resharing {
        let seats = stand_ins(old.members.len())?;
        let seat_of = |node: &NodeId| {
            old.members.iter().position(|it| it == node).context("a dealer has no seat")
        };
        dealer_keys =
            dealers.iter().map(|it| Ok(seats[seat_of(it)?].public_key())).collect::<Result<_>>()?;
        previous = Some(previous_output(old, &seats)?);
        if turn.is_some() {
            let (seat, share) = (seat_of(&id)?, old_share.and_then(|it| decode(&it)));
            let share = Share::new(
                Participant::new(seat as u32),
                share.context("this node has lost its share")?,
            );
            dealing = (seats[seat].clone(), Some(share));
        }
    }
    // With the version, so that members who are shown different ones cannot finish together.
    let namespace =
        [format!("fpcd v{} dkg", ceremony.version).as_bytes(), &ceremony.ceremony.0].concat();
    let round = u64::from(previous.is_some());
    let info = Info::<MinSig, PublicKey>::new::<Majority>(
        &namespace,
        round,
        previous,
        Mode::NonZeroCounter,
        Reveal::V1,
        dealer_keys.iter().cloned().try_collect()?,
        players,
    )?;
    let waiting =
        |stage| Some(folder.missing(stage)).filter(|it| !it.is_empty()).map(Reached::Waiting);

    let mut dealer = None;
    if let Some(turn) = turn {
        let rng = dealing_rng(folder, id, (secrets, &namespace))?;
        let (started, commitment, shares) =
            Dealer::start::<Majority>(rng, info.clone(), dealing.0, dealing.1)?;
        if !folder.file(Stage::Deal, id).exists() {
            let sealed = members
                .iter()
                .zip(&shares)
                .map(|(member, (_, share))| seal(*member, &share.encode()));
            let parts =
                std::iter::once(Ok(bytes(&commitment))).chain(sealed).collect::<Result<_>>()?;
            folder.write(Stage::Deal, key, parts)?;
        }
        dealer = Some((started, turn));
    }
    if let Some(waiting) = waiting(Stage::Deal) {
        return Ok(waiting);
    }

    let mut player = place.map(|_| Player::new(info.clone(), signer)).transpose()?;
    if let Some((player, place)) = player.as_mut().zip(place) {
        let mut acks = Vec::new();
        for (&node, public) in dealers.iter().zip(&dealer_keys) {
            let parts = folder.read(Stage::Deal, node)?;
            let mut acknowledge = || {
                let commitment =
                    DealerPubMsg::decode_cfg(parts[0].0.clone(), &MAX_PARTICIPANTS).ok()?;
                let share = decode(&unseal(key, &parts[place + 1])?)?;
                player.dealer_message::<Majority>(public.clone(), commitment, share).ok()?
            };
            acks.push(bytes(&acknowledge().with_context(|| folder.blame(Stage::Deal, node))?));
        }
        folder.write(Stage::Ack, key, acks)?;
    }
    if let Some(waiting) = waiting(Stage::Ack) {
        return Ok(waiting);
    }

    if let Some((mut dealer, turn)) = dealer {
        for (&member, public) in members.iter().zip(&publics) {
            decode(&folder.read(Stage::Ack, member)?[turn].0)
                .and_then(|ack| dealer.receive_player_ack(public.clone(), ack).ok())
                .with_context(|| folder.blame(Stage::Ack, member))?;
        }
        folder.write(Stage::Log, key, vec![bytes(&dealer.finalize::<Majority>())])?;
    }
    let Some(player) = player else { return Ok(Reached::Dealt) };
    waiting(Stage::Log).map_or_else(|| finish(folder, player, info, &dealer_keys), Ok)
}

fn finish(
    folder: &Folder<'_>,
    player: Player<MinSig, PrivateKey>,
    info: Info<MinSig, PublicKey>,
    dealer_keys: &[PublicKey],
) -> Result<Reached> {
    let dealers = || folder.ceremony.dealers().iter().zip(dealer_keys);
    let mut logs = Logs::<MinSig, PublicKey, Majority>::new(info.clone());
    for (&node, public) in dealers() {
        let log = SignedDealerLog::decode_cfg(
            folder.read(Stage::Log, node)?[0].0.clone(),
            &MAX_PARTICIPANTS,
        );
        let log = log.ok().and_then(|log| log.check(&info)).filter(|(signer, log)| {
            signer == public && matches!(log.summary(), DealerLogSummary::Ok { reveals, .. } if reveals.is_empty())
        });
        let (signer, log) = log.with_context(|| folder.blame(Stage::Log, node))?;
        logs.record(signer, log);
    }
    let explain = |error: FinalizeError<PublicKey>| {
        let is_named = |(_, key): &(_, &PublicKey)| matches!(&error, FinalizeError::Error(Error::InvalidPersistedDealing { dealer }) if dealer.contains(&hex::encode(key.encode())));
        match dealers().find(is_named) {
            Some((node, _)) => anyhow!(folder.blame(Stage::Log, *node)),
            None => error.into(),
        }
    };
    let (output, share) =
        player.finalize::<Majority>(&mut rand::rng(), logs, &Sequential).map_err(explain)?;
    let key = committee::describe(folder.ceremony.members.clone(), output.public())?;
    Ok(Reached::Share(key, committee::secret_bytes(&share)?))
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
