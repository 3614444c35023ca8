//! Checks that need no running node.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use fpc_client::{Checkpoint, Decision, Winner};
use fpc_proto::statement::{Blame, Certificate, Proof};
use serde_json::{Value, value::RawValue};

use fpc_daemon::{
    beacon::{Scheme, Verifier},
    files::{genesis::Genesis, mana, text},
};

/// Room for a whole blacklist, or a quorum of a hundred thousand holders.
const MAX_PROOF_FILE_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct VerifyProof {
    file: PathBuf,
    /// Also check that the proof is about this network
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
}

impl VerifyProof {
    pub fn run(self) -> Result<()> {
        let network =
            self.genesis.as_deref().map(Genesis::read).transpose()?.map(|(_, network)| network);
        let content = text::read(&self.file, MAX_PROOF_FILE_BYTES)?;
        let verify_all = || {
            text::check_json_width(&content)?;
            let entries: Vec<&RawValue> = match content.trim_start().starts_with('[') {
                true => serde_json::from_str(&content)?,
                false => vec![serde_json::from_str(&content)?],
            };
            ensure!(!entries.is_empty(), "the list is empty");
            for entry in entries {
                let proof: Proof = text::parse_json_up_to(entry.get(), 2)?;
                proof.verify()?;
                ensure!(
                    network.is_none_or(|network| network == proof.network),
                    "it is about another network"
                );
                let Proof { id, vote, round, network, .. } = proof;
                say!(
                    "valid: {id} both liked and disliked vote {vote} in round {round} of network {network}"
                );
            }
            Ok(())
        };
        verify_all().with_context(|| format!("{} is not a valid proof", self.file.display()))
    }
}

/// What a certificate is checked against.
#[derive(clap::Args)]
struct Tables {
    /// The network's genesis file
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// The mana table of the certificate's epoch; beside --epochs, that of epoch 0
    #[arg(long, value_name = "FILE", required_unless_present = "epochs")]
    mana: Option<PathBuf>,
    /// The answer of /v1/epochs; give each page, in order
    #[arg(long, value_name = "FILE")]
    epochs: Vec<PathBuf>,
    /// The mana file of an epoch that you know the operators to have forced; can be repeated
    #[arg(long, value_name = "FILE", requires = "epochs")]
    forced: Vec<PathBuf>,
}

fn refusal(file: &Path) -> String {
    format!("{} is not a valid certificate", file.display())
}

fn say_spends(spends: &[String], parents: &[String]) {
    spends.iter().for_each(|spend| say!("spends {spend:?}"));
    parents.iter().for_each(|parent| say!("has the parent {parent}"));
}

fn read_json(path: &Path) -> Result<Value> {
    text::parse_json(&text::read(path, MAX_PROOF_FILE_BYTES)?)
}

impl Tables {
    /// The file's content, and a verifier that has the tables.
    fn open(&self, file: &Path) -> Result<(Value, fpc_client::Verifier)> {
        Genesis::read(&self.genesis)?;
        let mut verifier =
            fpc_client::Verifier::new(&text::read(&self.genesis, text::MAX_FILE_BYTES)?)?;
        let certificate = read_json(file).with_context(|| refusal(file))?;
        if let Some(path) = &self.mana {
            let epoch = certificate.get("certificate").unwrap_or(&certificate)["epoch"]
                .as_u64()
                .filter(|_| self.epochs.is_empty())
                .unwrap_or(0);
            let rows = mana::to_rows(&mana::read(path)?);
            verifier
                .trust_table(epoch, &rows)
                .with_context(|| format!("cannot use {}", path.display()))?;
        }
        for path in &self.forced {
            verifier.trust_forced(&mana::to_rows(&mana::read(path)?))?;
        }
        for path in &self.epochs {
            read_json(path)
                .and_then(|page| Ok(verifier.add_epochs(&page)?))
                .with_context(|| format!("{} is not a valid list of epochs", path.display()))?;
        }
        Ok((certificate, verifier))
    }
}

#[derive(clap::Args)]
pub struct VerifyCertificate {
    file: PathBuf,
    #[command(flatten)]
    tables: Tables,
    /// Something that you know the vote to spend; give each. A loser's certificate cannot prove these
    #[arg(long, value_name = "TEXT")]
    spends: Option<Vec<String>>,
}

impl VerifyCertificate {
    pub fn run(self) -> Result<()> {
        let ((content, verifier), known) = (self.tables.open(&self.file)?, self.spends.as_deref());
        let refusal = || refusal(&self.file);
        if content.get("position").is_some() {
            let Winner { id, position, spends, parents, checkpoint, .. } =
                verifier.verify_inclusion(&content, known).with_context(refusal)?;
            say!(
                "valid: vote {id} is a final like, at position {position} in checkpoint {checkpoint}"
            );
            say_spends(&spends, &parents);
            return Ok(());
        } else if content.get("root").is_some() {
            let checkpoint: Checkpoint = serde_json::from_value(content).with_context(refusal)?;
            verifier.verify_checkpoint(&checkpoint).with_context(refusal)?;
            say!(
                "valid: checkpoint {} has {} winners, with the root {}",
                checkpoint.number,
                checkpoint.size,
                checkpoint.root
            );
            return Ok(());
        }
        let Decision {
            id,
            opinion,
            spends,
            parents,
            lost_to,
            vouched_by,
            epoch,
            round,
            signers,
            ..
        } = verifier.verify(&content, known).with_context(refusal)?;
        let condition = vouched_by.map(|node| {
            format!(" if it has these spends, as holder {node} says; --spends checks that")
        });
        say!("valid: vote {id} is a final {opinion}{}", condition.unwrap_or_default());
        say_spends(&spends, &parents);
        lost_to.iter().for_each(|winner| say!("lost to {winner}, which has one of those spends"));
        say!("marked by {signers} holders in round {round} of epoch {epoch}");
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct BlameCertificates {
    one: PathBuf,
    other: PathBuf,
    #[command(flatten)]
    tables: Tables,
}

impl BlameCertificates {
    pub fn run(self) -> Result<()> {
        let read = |file| {
            let (content, verifier) = self.tables.open(file)?;
            verifier.verify(&content, None).with_context(|| refusal(file))?;
            anyhow::Ok(serde_json::from_value(content)?)
        };
        let (one, other): (Certificate, Certificate) = (read(&self.one)?, read(&self.other)?);
        let time = |it: &Certificate| format!("round {} of epoch {}", it.quorum.round, it.epoch);
        let (deed, holders) = match one.blame(&other) {
            Blame::BothOpinions(id, holders) => {
                (format!("both liked and disliked vote {id}"), holders)
            }
            Blame::BothRivals([a, b], holders) => {
                (format!("liked the rivals {a} and {b}"), holders)
            }
            Blame::NoContradiction => bail!("these certificates do not contradict each other"),
            Blame::Unproven => bail!(
                "these certificates contradict each other, so a third of the mana or more is faulty, but they cannot prove who: an honest holder can have signed each of them ({}, and {})",
                time(&one),
                time(&other)
            ),
        };
        holders.iter().for_each(|holder| say!("{holder} {deed} in {}", time(&one)));
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct VerifyBeacon {
    #[arg(long)]
    scheme: Scheme,
    #[arg(long, value_name = "HEX")]
    public_key: String,
    #[arg(long)]
    round: u64,
    #[arg(long, value_name = "HEX")]
    signature: String,
    /// The signature of the round before, for the chained scheme
    #[arg(long, value_name = "HEX")]
    previous_signature: Option<String>,
}

impl VerifyBeacon {
    pub fn run(self) -> Result<()> {
        let bytes = |flag: &str, text: &str| {
            hex::decode(text.trim().trim_start_matches("0x"))
                .with_context(|| format!("--{flag} is not hex"))
        };
        let verifier = Verifier::new(self.scheme, &bytes("public-key", &self.public_key)?)?;
        let previous = bytes("previous-signature", &self.previous_signature.unwrap_or_default())?;
        say!("{}", verifier.verify(self.round, &bytes("signature", &self.signature)?, &previous)?);
        Ok(())
    }
}
