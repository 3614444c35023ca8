//! Checks that need no running node.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    mana::Electorate,
    statement::{Certificate, Proof},
};
use serde_json::value::RawValue;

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

#[derive(clap::Args)]
pub struct VerifyCertificate {
    file: PathBuf,
    /// The network's genesis file
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// The mana table that the network began with
    #[arg(long, value_name = "FILE")]
    mana: PathBuf,
    /// Something that you know the vote to spend; give each. A loser's certificate cannot prove these
    #[arg(long, value_name = "TEXT")]
    spends: Option<Vec<String>>,
}

impl VerifyCertificate {
    pub fn run(self) -> Result<()> {
        let ((genesis, network), table) = (Genesis::read(&self.genesis)?, mana::read(&self.mana)?);
        ensure!(
            genesis.rules.is_certified(),
            "the network has the {} rules, which have no certificates",
            genesis.rules.name()
        );
        ensure!(
            genesis.mana.is_none_or(|named| named == table.digest()),
            "{} is not the table that the genesis file names",
            self.mana.display()
        );
        let content = text::read(&self.file, MAX_PROOF_FILE_BYTES)?;
        let verify = || {
            let certificate: Certificate = text::parse_json(&content)?;
            let electorate = Electorate::founding(network, table.into());
            certificate.verify(&electorate)?;
            match (&self.spends, &certificate.lost_to) {
                (Some(known), _) => ensure!(
                    certificate.spends == known.iter().collect(),
                    "it gives the vote other spends than --spends"
                ),
                (None, Some(loss)) => ensure!(
                    electorate.mana(&loss.issuer) > 0,
                    "only a node without mana vouches for the loser's spends; name them with --spends"
                ),
                (None, None) => {}
            }
            anyhow::Ok(certificate)
        };
        let Certificate { id, opinion, spends, lost_to, quorum, .. } = verify()
            .with_context(|| format!("{} is not a valid certificate", self.file.display()))?;
        let doubted = lost_to.as_ref().filter(|_| self.spends.is_none());
        let condition = doubted.map(|loss| {
            format!(" if it has these spends, as holder {} says; --spends checks that", loss.issuer)
        });
        say!("valid: vote {id} is a final {opinion}{}", condition.unwrap_or_default());
        spends.texts().iter().for_each(|spend| say!("spends {spend:?}"));
        if let Some(loss) = lost_to {
            say!("lost to {}, which has one of those spends", loss.id);
        }
        say!("marked by {} holders in round {}", quorum.signers().count(), quorum.round);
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
