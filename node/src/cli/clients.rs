//! The commands that talk to a running node.

use std::{net::Ipv4Addr, path::PathBuf};

use anyhow::Result;
use fpc_client::{Client, ManaRow};

use super::print_json;
use fpc_daemon::{
    files::{
        config::{Config, DEFAULT_API, Settings},
        home::Home,
        keys, mana,
    },
    testnet::{Listed, Listing},
};

#[derive(clap::Args)]
pub struct Connection {
    /// The node's API [default: from --home, or http://127.0.0.1:7601]
    #[arg(long, env = "FPCD_API", value_name = "URL")]
    api: Option<String>,
    /// Take the address and the token from this node's config
    #[arg(long, env = "FPCD_HOME", value_name = "DIR")]
    pub(super) home: Option<PathBuf>,
    /// A file with the bearer token
    #[arg(long, env = "FPCD_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The folder of `fpcd testnet`: votes and tables go to all of its honest nodes, and the rest to the first
    #[arg(long, value_name = "DIR")]
    testnet: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

pub fn connect(address: &str, token_file: Option<&PathBuf>) -> Result<Client> {
    let client = Client::new(address)?;
    Ok(match token_file {
        Some(file) => client.with_token(keys::read_token(file)?),
        None => client,
    })
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

impl Connection {
    pub fn listing(&self) -> Result<Option<Listing>> {
        self.testnet.as_deref().map(Listing::read).transpose()
    }

    /// The nodes that a change goes to.
    pub fn clients(&self) -> Result<Vec<Client>> {
        match self.listing()? {
            Some(listing) => listing.honest().map(Listed::client).collect(),
            None => Ok(vec![self.client()?]),
        }
    }

    pub fn client(&self) -> Result<Client> {
        if let Some(first) = self.listing()?.as_ref().and_then(|listing| listing.honest().next()) {
            return first.client();
        }
        let (mut address, mut token_file) = (DEFAULT_API.to_owned(), self.token_file.clone());
        if let Some(home) = self.home.as_ref().map(Home::new) {
            let mut config = Config::load(&home, Settings::default())?;
            if config.api.ip().is_unspecified() {
                config.api.set_ip(Ipv4Addr::LOCALHOST.into());
            }
            address = config.api.to_string();
            let given = token_file.or(config.token_file);
            token_file = given.map(|file| {
                Some(home.path().join(&file)).filter(|path| path.exists()).unwrap_or(file)
            });
        }
        connect(self.api.as_ref().unwrap_or(&address), token_file.as_ref())
    }

    pub async fn health(self) -> Result<()> {
        self.client()?.health().await?;
        say!("{}", if self.json { r#"{"alive": true}"# } else { "alive" });
        Ok(())
    }

    pub async fn status(self) -> Result<()> {
        let status = self.client()?.status().await?;
        if self.json {
            return print_json(&status);
        }
        let margin = status.beacon.margin.map(|margin| match margin {
            ..0 => format!(", its committee is {} short", -margin),
            _ => format!(", its committee can lose {margin} more"),
        });
        say!("node        {}", status.id);
        say!("version     {}", status.version);
        say!("network     {}", status.network);
        say!("rules       {}", status.rules);
        if let Some(table) = &status.table {
            say!("epoch       {}, with the mana table {table:.12}", status.epoch);
        }
        say!("round       {} ({} ms each)", status.round, status.period_ms);
        say!("open votes  {}", status.open_votes);
        say!(
            "mana        {} own, {} reachable",
            percent(status.mana),
            percent(status.reachable_mana)
        );
        say!(
            "beacon      {}{}",
            if status.beacon.live { "live" } else { "silent" },
            margin.unwrap_or_default()
        );
        status.beacon.committee.iter().for_each(|member| say!("member      {member}"));
        say!("ready       {}", if status.ready { "yes" } else { "no" });
        status.reasons.iter().for_each(|reason| say!("            {reason}"));
        status.notices.iter().for_each(|notice| say!("notice      {notice}"));
        for peer in self.client()?.peers().await? {
            peer.proposed_table
                .iter()
                .for_each(|table| say!("notice      {} has put the table {table:.12}", peer.id));
        }
        Ok(())
    }

    pub async fn print_mana(self) -> Result<()> {
        let rows = self.client()?.mana_in_force().await?;
        if self.json {
            // As text, since jq 1.6 and JavaScript round numbers past 2^53.
            let exact =
                |it: &ManaRow| serde_json::json!({"node": it.node, "mana": it.mana.to_string()});
            return print_json(&rows.iter().map(exact).collect::<Vec<_>>());
        }
        say!("{}", mana::to_csv(&mana::from_rows(&rows)?).trim_end());
        Ok(())
    }

    pub async fn peers(self) -> Result<()> {
        let peers = self.client()?.peers().await?;
        if self.json {
            return print_json(&peers);
        }
        say!("{:52}  {:>6}  {:14}  {:13}  state", "peer", "mana", "last statement", "version");
        for peer in peers {
            let state = match (peer.blacklisted, peer.reachable) {
                (true, _) => "blacklisted",
                (_, true) => "reachable",
                (_, false) => "unreachable",
            };
            let role = if peer.quiet {
                ", gossiper gone quiet"
            } else if peer.gossiper {
                ", gossiper"
            } else {
                ""
            };
            let last = peer.last_statement.map_or("none".into(), |round| format!("round {round}"));
            let version = peer.version.as_deref().unwrap_or("unknown");
            say!(
                "{:52}  {:>6}  {last:14}  {version:13}  {state}{role}",
                peer.id,
                percent(peer.mana)
            );
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct PutMana {
    /// CSV or JSON
    file: PathBuf,
    #[command(flatten)]
    connection: Connection,
}

impl PutMana {
    pub async fn run(self) -> Result<()> {
        let table = mana::read(&self.file)?;
        for client in self.connection.clients()? {
            client.set_mana(&mana::to_rows(&table)).await?;
        }
        let (holders, digest) = (table.ids().len(), table.digest());
        if self.connection.json {
            return print_json(&serde_json::json!({"holders": holders, "table": digest}));
        }
        say!(
            "Put the table {digest:.12}, with {holders} holders. `fpcd amend show` says what it waits for."
        );
        Ok(())
    }
}
