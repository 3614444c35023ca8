//! Checks decisions without trusting any node.

use std::{collections::BTreeMap, fmt::Display};

use fpc_proto::{
    Digest, NetworkId, NodeId, Spends,
    mana::{Electorate, ManaTable},
    parents_in,
    statement::{Adoption, Certificate, Inclusion},
};
use serde::Deserialize;
use serde_json::Value;

use crate::{Checkpoint, ManaRow, Opinion};

/// Why a genesis file, a list of epochs or a certificate was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

fn invalid(why: impl Display) -> Invalid {
    Invalid(why.to_string())
}

/// What a valid certificate proves.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    pub id: String,
    pub opinion: Opinion,
    /// If the network began under the older rules, one may be a hash that begins with U+FFFD.
    pub spends: Vec<String>,
    pub parents: Vec<String>,
    pub lost_to: Option<String>,
    /// Set if the decision holds only on this holder's word that the loser has these spends.
    pub vouched_by: Option<String>,
    pub epoch: u64,
    pub round: u64,
    pub signers: usize,
}

/// What a valid proof of inclusion proves.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Winner {
    pub id: String,
    pub position: u64,
    /// As in a [`Decision`].
    pub spends: Vec<String>,
    pub parents: Vec<String>,
    /// The checkpoint that added it.
    pub checkpoint: u64,
}

/// The spends without those that stand for parents, and the parents.
fn split(spends: &Spends) -> (Vec<String>, Vec<String>) {
    let own =
        spends.texts().iter().filter(|it| parents_in(std::slice::from_ref(it)).next().is_none());
    (own.cloned().collect(), parents_in(spends.texts()).map(|it| it.to_string()).collect())
}

/// A light client: it follows the mana tables from the genesis file, and checks certificates by them.
///
/// ```no_run
/// # async fn run(node: fpc_client::Client, id: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let mut verifier = fpc_client::Verifier::new(&std::fs::read_to_string("genesis.json")?)?;
/// let certificate = node.certificate(id).await?;
/// while verifier.add_epochs(&node.epochs(verifier.epoch()).await?)? {}
/// println!("{}", verifier.verify(&certificate, None)?.opinion);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Verifier {
    network: NetworkId,
    founders: Option<Digest>,
    /// Set if the network began under the older rules. With drand it is empty.
    first_committee: Option<Vec<NodeId>>,
    /// The tables that may follow a forced amendment.
    forced: Vec<Digest>,
    epochs: BTreeMap<u64, Electorate>,
}

fn table_of(rows: &[ManaRow]) -> Result<ManaTable, Invalid> {
    let rows = rows.iter().map(|row| Ok((row.node.parse().map_err(invalid)?, row.mana)));
    ManaTable::new(rows.collect::<Result<_, Invalid>>()?).map_err(invalid)
}

/// Its number may have been rounded on the way.
#[derive(Deserialize)]
struct Founder {
    node: String,
    mana: serde_json::Number,
}

fn exact_rows(founders: Vec<Founder>, exact: &[String]) -> Result<Vec<ManaRow>, Invalid> {
    let row = |(rank, Founder { node, mana })| {
        let text: Option<&String> = exact.get(rank);
        let mana = text.map_or(mana.as_u64(), |text| text.parse().ok());
        Ok(ManaRow::new(node, mana.ok_or_else(|| invalid("a founder's mana is no whole number"))?))
    };
    founders.into_iter().enumerate().map(row).collect()
}

#[derive(Deserialize)]
struct Epochs {
    version: u64,
    founders: Option<Vec<Founder>>,
    #[serde(default)]
    exact_mana: Vec<String>,
    adoption: Option<Adoption>,
    amendments: Vec<Certificate>,
    next: Option<u64>,
}

impl Verifier {
    /// From the text of the network's genesis file.
    pub fn new(genesis: &str) -> Result<Self, Invalid> {
        let mut genesis: Value = serde_json::from_str(genesis).map_err(invalid)?;
        let first_committee = match genesis["version"].as_u64() {
            Some(1) => {
                let members = Option::deserialize(&genesis["beacon"]["committee"]["members"]);
                Some(members.map_err(invalid)?.unwrap_or_default())
            }
            Some(2) => None,
            _ => return Err(invalid("it is no genesis file of version 1 or 2")),
        };
        genesis.sort_all_objects();
        let network = NetworkId(blake3::hash(format!("{genesis:#}\n").as_bytes()).into());
        let founders = Option::deserialize(&genesis["mana"]).map_err(invalid)?;
        Ok(Self { network, founders, first_committee, forced: Vec::new(), epochs: BTreeMap::new() })
    }

    /// The latest epoch whose table it knows, or 0.
    pub fn epoch(&self) -> u64 {
        self.epochs.last_key_value().map_or(0, |(epoch, _)| *epoch)
    }

    /// Takes the caller's word for the table of an epoch. Epoch 0 needs it if the genesis file names none.
    pub fn trust_table(&mut self, epoch: u64, rows: &[ManaRow]) -> Result<(), Invalid> {
        let table = table_of(rows)?;
        if epoch == 0 && self.founders.is_some_and(|named| named != table.digest()) {
            return Err(invalid("it is not the table that the genesis file names"));
        }
        self.epochs.insert(epoch, Electorate::of_epoch(self.network, epoch, table.into()));
        Ok(())
    }

    /// Takes the caller's word that the operators have forced an epoch with this table.
    pub fn trust_forced(&mut self, rows: &[ManaRow]) -> Result<(), Invalid> {
        self.forced.push(table_of(rows)?.digest());
        Ok(())
    }

    fn check_founders(&self, rows: &[ManaRow], adoption: Option<Adoption>) -> Result<(), Invalid> {
        let committee = self.first_committee.as_deref().filter(|members| !members.is_empty());
        match adoption.zip(committee) {
            Some((adoption, committee)) => {
                adoption.verify(self.network, &table_of(rows)?, committee).map_err(invalid)
            }
            None if self.founders.is_some() => Ok(()),
            None => Err(invalid(
                "the genesis file names no mana table, so the first one must be given too",
            )),
        }
    }

    fn successor(&self, amendment: &Certificate) -> Result<Electorate, Invalid> {
        let ended = amendment.epoch;
        let electorate = self.electorate(ended)?;
        if !amendment.is_forced() {
            let next = amendment.verify_amendment(electorate);
            return next.map_err(|why| invalid(format!("the amendment of epoch {ended}: {why}")));
        }
        let is_trusted = |next: &Electorate| {
            next.network() == self.network && self.forced.contains(&next.table_digest())
        };
        amendment.successor().filter(is_trusted).ok_or_else(|| {
            invalid(format!("nobody has signed the amendment of epoch {ended}; if the operators have forced it, get its table from them (--forced)"))
        })
    }

    /// Checks an answer of `/v1/epochs`, and learns its tables. Returns whether the node has more.
    pub fn add_epochs(&mut self, answer: &Value) -> Result<bool, Invalid> {
        let Epochs { version, founders, exact_mana, adoption, amendments, next } =
            Epochs::deserialize(answer).map_err(invalid)?;
        if version != 1 {
            return Err(invalid(format!(
                "it has version {version}, and this fpcd reads version 1"
            )));
        }
        if let Some(founders) = founders.filter(|_| self.epochs.is_empty()) {
            let rows = exact_rows(founders, &exact_mana)?;
            self.check_founders(&rows, adoption)?;
            self.trust_table(0, &rows)?;
        }
        let before = self.epoch();
        for amendment in amendments {
            let (ended, next) = (amendment.epoch, self.successor(&amendment)?);
            if self.epochs.entry(next.epoch()).or_insert(next.clone()).table() != next.table() {
                return Err(invalid(format!("epoch {ended} has two successors")));
            }
        }
        Ok(next.is_some() && self.epoch() > before)
    }

    fn electorate(&self, epoch: u64) -> Result<&Electorate, Invalid> {
        self.epochs.get(&epoch).ok_or_else(|| {
            invalid(format!("the table of epoch {epoch} is not known; get /v1/epochs again"))
        })
    }

    fn check_named(&self, spends: &Spends, known: Option<&[String]>) -> Result<(), Invalid> {
        if known.is_some_and(|it| {
            Spends::from(split(spends).0).ids() != it.iter().collect::<Spends>().ids()
        }) {
            Err(invalid("it gives the vote other spends than the ones that were named"))
        } else if self.first_committee.is_none() && spends.has_placeholder() {
            Err(invalid("it hides a spend behind its hash"))
        } else {
            Ok(())
        }
    }

    /// Checks an answer of `/v1/checkpoints/{number}`.
    pub fn verify_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), Invalid> {
        if checkpoint.version != 1 {
            return Err(invalid(format!(
                "it has format version {}, and this client reads 1",
                checkpoint.version
            )));
        }
        let certificate = checkpoint
            .certificate
            .as_ref()
            .ok_or_else(|| invalid("it has no certificate; the latest one has"))?;
        let certificate = Certificate::deserialize(certificate).map_err(invalid)?;
        certificate.verify(self.electorate(certificate.epoch)?).map_err(invalid)?;
        let certified =
            certificate.checkpoint().map(|it| (it.number, it.size, it.root.to_string()));
        let is_same =
            certified == Some((checkpoint.number, checkpoint.size, checkpoint.root.clone()));
        is_same
            .then_some(())
            .ok_or_else(|| invalid("its certificate is not that of this checkpoint"))
    }

    /// Checks an answer of `/v1/votes/{id}/inclusion`, and that it has these `spends` if they are given.
    pub fn verify_inclusion(
        &self,
        proof: &Value,
        spends: Option<&[String]>,
    ) -> Result<Winner, Invalid> {
        let proof = Inclusion::deserialize(proof).map_err(invalid)?;
        proof.verify(self.electorate(proof.certificate.epoch)?).map_err(invalid)?;
        self.check_named(&proof.spends, spends)?;
        let (spends, parents) = split(&proof.spends);
        Ok(Winner {
            id: proof.id.to_string(),
            position: proof.position,
            spends,
            parents,
            checkpoint: proof.checkpoint,
        })
    }

    /// Checks an answer of `/v1/votes/{id}/certificate`. Give the vote's `spends` if they are known:
    /// a loser's certificate proves who won them, but not that the loser has them.
    pub fn verify(
        &self,
        certificate: &Value,
        spends: Option<&[String]>,
    ) -> Result<Decision, Invalid> {
        let certificate = Certificate::deserialize(certificate).map_err(invalid)?;
        certificate.verify(self.electorate(certificate.epoch)?).map_err(invalid)?;
        let Certificate { id, opinion, lost_to, epoch, quorum, .. } = &certificate;
        self.check_named(&certificate.spends, spends)?;
        lost_to.iter().try_for_each(|loss| self.check_named(&loss.spends, None))?;
        let voucher = lost_to.as_ref().filter(|_| spends.is_none()).map(|loss| loss.issuer);
        if voucher.is_some_and(|node| self.epochs.range(epoch..).all(|(_, it)| it.mana(&node) == 0))
        {
            return Err(invalid(
                "only a node without mana vouches for the loser's spends; name them (--spends)",
            ));
        }
        let (spends, parents) = split(&certificate.spends);
        Ok(Decision {
            id: id.to_string(),
            opinion: if opinion.is_like() { Opinion::Like } else { Opinion::Dislike },
            spends,
            parents,
            lost_to: lost_to.as_ref().map(|loss| loss.id.to_string()),
            vouched_by: voucher.map(|node| node.to_string()),
            epoch: *epoch,
            round: quorum.round,
            signers: quorum.signers().count(),
        })
    }
}
