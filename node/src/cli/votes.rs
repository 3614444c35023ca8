//! The commands that submit and show votes.

use std::{ffi::OsString, io::Write, time::Duration};

use anyhow::{Context, Result, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use fpc_client::{Client, Event, EventKind, NewVote, Opinion, Reason, VoteStatus};
use fpc_proto::VoteId;

use super::{clients::Connection, print_json};
use fpc_daemon::{signals::Stop, testnet::Listing};

const DEFAULT_WAIT: &str = "600";
/// A vote that waits for this long has its cause printed.
const EXPLAIN_AFTER: Duration = Duration::from_secs(3);
const RECONNECT_AFTER: Duration = Duration::from_secs(1);

/// `--wait` may stand without its seconds, and then must not take the id or the opinion for them.
pub fn spell_out_wait(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let is_positional = |text: &str| {
        // An id can be all digits, and a mistyped one is still no number of seconds.
        text.len() > 20 || ["like", "dislike"].iter().any(|it| it.eq_ignore_ascii_case(text))
    };
    for index in 2..arguments.len().saturating_sub(1) {
        if arguments[1] == "vote"
            && arguments[index] == "--wait"
            && arguments[index + 1].to_str().is_some_and(is_positional)
        {
            arguments[index] = format!("--wait={DEFAULT_WAIT}").into();
        }
    }
    arguments
}

/// Spends are users' text, so they are quoted and escaped.
fn outcome(
    spends: &[String],
    reason: Option<Reason>,
    [lost_to, lost_parent]: [&Option<String>; 2],
) -> String {
    let quoted: Vec<_> = spends.iter().map(|spend| format!("{spend:?}")).collect();
    let spends = (!spends.is_empty()).then(|| format!("; spends {}", quoted.join(", ")));
    let why = match (lost_to, reason) {
        (Some(winner), _) => format!("; lost to {winner}"),
        _ if let Some(parent) = lost_parent => format!("; lost with its parent {parent}"),
        (_, Some(Reason::Invalid)) => "; invalid".into(),
        (_, Some(_)) => "; rejected by the network".into(),
        _ => String::new(),
    };
    why + &spends.unwrap_or_default()
}

fn line(vote: &fpc_client::Vote) -> String {
    let fpc_client::Vote { id, opinion, status, rounds, .. } = vote;
    let waiting = vote.waiting.as_ref().map(|why| format!("; waiting: {why}")).unwrap_or_default();
    let outcome = outcome(&vote.spends, vote.reason, [&vote.lost_to, &vote.lost_parent]);
    format!("{id} {opinion} {status} after {rounds} rounds{outcome}{waiting}")
}

fn absent(vote: &fpc_client::Vote) -> String {
    let lacking = vote.lacking.iter().map(|id| format!("\n  lacks it  {id}"));
    lacking.chain(vote.silent.iter().map(|id| format!("\n  silent    {id}"))).collect()
}

/// Returns a node that has them.
async fn give_to_all(listing: &Listing, votes: &[NewVote], split: bool) -> Result<Client> {
    let (mut reached, mut failures) = (Vec::new(), Vec::new());
    for (node, delivery) in listing.give(votes, split).await {
        match delivery {
            Ok(notices) => reached.push((node, notices)),
            Err(error) => failures.push(format!("{}: {error}", node.name)),
        }
    }
    let Some((first, notices)) = reached.first() else {
        bail!("no node of the testnet took it; {}", failures.first().map_or("", String::as_str));
    };
    failures.iter().chain(notices).for_each(|note| eprintln!("note: {note}"));
    eprintln!("Gave it to {} of {} honest nodes.", reached.len(), listing.honest().count());
    first.client()
}

/// Says why, if the vote is slow to end.
async fn wait(client: &Client, id: &str, limit: Duration) -> Result<fpc_client::Vote> {
    let (began, mut is_explained) = (std::time::Instant::now(), false);
    loop {
        let left = limit.saturating_sub(began.elapsed());
        let vote =
            client.wait(id, if is_explained { left } else { left.min(EXPLAIN_AFTER) }).await?;
        if vote.status != VoteStatus::Voting || began.elapsed() >= limit {
            return Ok(vote);
        } else if let Some(why) = &vote.waiting {
            eprintln!("Waiting: {why}{}", absent(&vote));
            is_explained = true;
        }
    }
}

fn ensure_final(vote: &fpc_client::Vote) -> Result<()> {
    match vote.status {
        VoteStatus::Final => Ok(()),
        VoteStatus::Undecided => {
            bail!("the vote is undecided; submit it to the nodes that lack it, and here again")
        }
        _ if !vote.lacking.is_empty() => bail!(
            "the vote is still open, as holders lack it; it needs more than 2/3 of the mana, and `--testnet DIR` gives it to a whole testnet"
        ),
        _ => bail!("the vote is still open; `fpcd status` says if the node can finalize"),
    }
}

#[derive(clap::Args)]
pub struct Vote {
    /// 64 hex digits
    id: VoteId,
    /// This node's first opinion; without one, the vote is only shown
    #[arg(ignore_case = true, value_parser = PossibleValuesParser::new(["like", "dislike"])
        .map(|text| if text.eq_ignore_ascii_case("like") { Opinion::Like } else { Opinion::Dislike }))]
    opinion: Option<Opinion>,
    /// Something that it spends; votes that share one conflict
    #[arg(long, requires = "opinion", value_name = "TEXT")]
    spends: Vec<String>,
    /// A vote that must win first; can be repeated
    #[arg(long = "parent", requires = "opinion", value_name = "ID")]
    parents: Vec<String>,
    /// Never pick it as the winner of a conflict
    #[arg(long, requires = "opinion")]
    invalid: bool,
    /// Wait until voting has ended, and fail unless the opinion is then final
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = DEFAULT_WAIT)]
    wait: Option<u32>,
    #[command(flatten)]
    connection: Connection,
}

impl Vote {
    pub async fn run(self) -> Result<()> {
        let (mut client, id) = (self.connection.client()?, self.id.to_string());
        if let Some(opinion) = self.opinion {
            let votes = [NewVote {
                id: id.clone(),
                opinion,
                spends: self.spends,
                parents: self.parents,
                invalid: self.invalid,
            }];
            if let Some(listing) = self.connection.listing()? {
                client = give_to_all(&listing, &votes, false).await?;
            } else {
                let notices = client.decide(&votes, Duration::ZERO).await?.notices;
                notices.iter().for_each(|notice| eprintln!("note: {notice}"));
            }
        }
        let vote = wait(&client, &id, Duration::from_secs(self.wait.unwrap_or(0).into())).await?;
        if self.connection.json {
            print_json(&vote)?;
        } else {
            say!("{}{}", line(&vote), absent(&vote));
        }
        self.wait.map_or(Ok(()), |_| ensure_final(&vote))
    }
}

#[derive(clap::Args)]
#[command(mut_arg("testnet", |it| it.required(true)))]
#[command(mut_args(|it| if ["api", "home", "token_file"].contains(&it.get_id().as_str()) { it.hide(true) } else { it }))]
pub struct DoubleSpend {
    /// What both votes spend [default: a new coin]
    #[arg(value_name = "TEXT")]
    spend: Option<String>,
    /// Fail if it is not settled by then
    #[arg(long, value_name = "SECONDS", default_value = DEFAULT_WAIT)]
    wait: u32,
    #[command(flatten)]
    connection: Connection,
}

impl DoubleSpend {
    pub async fn run(self) -> Result<()> {
        let listing = self.connection.listing()?.context("name the testnet with --testnet DIR")?;
        let spend = self.spend.unwrap_or_else(|| format!("coin-{:08x}", rand::random::<u32>()));
        let new =
            |()| NewVote::new(VoteId(rand::random()).to_string(), Opinion::Like).spending([&spend]);
        let votes = [(); 2].map(new);
        let client = give_to_all(&listing, &votes, true).await?;
        let deadline = std::time::Instant::now() + Duration::from_secs(self.wait.into());
        for vote in &votes {
            let left = deadline.saturating_duration_since(std::time::Instant::now());
            ensure_final(&wait(&client, &vote.id, left).await?)?;
        }
        show_spend(&client, &spend, self.connection.json).await
    }
}

#[derive(clap::Args)]
pub struct Spend {
    /// Something that votes spend, such as a coin
    #[arg(value_name = "TEXT")]
    spend: String,
    #[command(flatten)]
    connection: Connection,
}

async fn show_spend(client: &Client, spend: &str, json: bool) -> Result<()> {
    let found = client.spend(spend).await?;
    if json {
        return print_json(&found);
    }
    match found.winner {
        Some(winner) => say!("{spend:?} went to {winner}"),
        None => say!("{spend:?} has no winner"),
    }
    each_vote(client, (Some(spend), None), |vote| print(&line(&vote))).await
}

impl Spend {
    pub async fn run(self) -> Result<()> {
        show_spend(&self.connection.client()?, &self.spend, self.connection.json).await
    }
}

/// Returns false once nobody reads.
fn print(line: &str) -> bool {
    writeln!(std::io::stdout(), "{line}").is_ok()
}

/// Until `take` returns false.
async fn each_vote(
    client: &Client,
    (spend, status): (Option<&str>, Option<VoteStatus>),
    mut take: impl FnMut(fpc_client::Vote) -> bool,
) -> Result<()> {
    let mut after = None;
    loop {
        let page = match spend {
            Some(spend) => client.votes_spending(spend, status, after.as_deref()).await?,
            None => client.votes(status, after.as_deref()).await?,
        };
        after = page.next;
        if !page.votes.into_iter().all(&mut take) || after.is_none() {
            return Ok(());
        }
    }
}

#[derive(clap::Args)]
pub struct Votes {
    /// Only those with this status
    #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(["voting", "final", "undecided"])
        .try_map(|text| serde_json::from_value::<VoteStatus>(text.to_ascii_lowercase().into())))]
    status: Option<VoteStatus>,
    /// Only those that spend this
    #[arg(long, value_name = "TEXT")]
    spends: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Votes {
    pub async fn run(self) -> Result<()> {
        let (client, json, mut count) = (self.connection.client()?, self.connection.json, 0u64);
        // The array is printed as it comes, since a node can have millions of votes.
        let show = |vote| {
            count += 1;
            print(&match json {
                true => {
                    format!("{}{}", if count == 1 { '[' } else { ',' }, serde_json::json!(vote))
                }
                false => line(&vote),
            })
        };
        each_vote(&client, (self.spends.as_deref(), self.status), show).await?;
        match (json, count) {
            (true, 0) => say!("[]"),
            (true, _) => say!("]"),
            (false, 0) => eprintln!("The node has no such vote."),
            (false, _) => {}
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Events {
    /// Begin after this event; 0 is before the first [default: now, or the oldest with --no-follow]
    #[arg(long, value_name = "SEQ")]
    after: Option<u64>,
    /// End with the newest event
    #[arg(long)]
    no_follow: bool,
    #[command(flatten)]
    connection: Connection,
}

fn event_line(event: &Event) -> String {
    let opinion = event.opinion.filter(|_| event.kind == EventKind::Decision);
    let opinion = opinion.map(|opinion| format!(" {opinion}")).unwrap_or_default();
    let outcome = outcome(&event.spends, event.reason, [&event.lost_to, &event.lost_parent]);
    format!("{} {} {}{opinion}{outcome}", event.seq, event.kind, event.id)
}

impl Events {
    pub async fn run(self) -> Result<()> {
        let client = self.connection.client()?;
        if self.no_follow {
            return self.list(&client).await;
        }
        let mut stop = Stop::listen()?;
        tokio::select! {
            () = stop.wait() => Ok(()),
            result = self.follow(&client) => result,
        }
    }

    /// Returns false once nobody reads.
    fn print(&self, event: &Event) -> bool {
        let json = self.connection.json.then(|| serde_json::json!(event).to_string());
        print(&json.unwrap_or_else(|| event_line(event)))
    }

    async fn list(&self, client: &Client) -> Result<()> {
        let (newest, mut after) = (client.status().await?.last_event, self.after);
        loop {
            let page = client.event_page(after).await?;
            if !page.events.iter().all(|event| self.print(event)) || page.next >= newest {
                return Ok(());
            }
            after = Some(page.next);
        }
    }

    async fn follow(&self, client: &Client) -> Result<()> {
        let mut events = client.events(self.after).await?;
        loop {
            match events.next().await {
                Ok(event) if self.print(&event) => {}
                Ok(_) => return Ok(()),
                Err(error) => {
                    eprintln!("{error}; trying again");
                    events = reconnect(client, events.cursor()).await?;
                }
            }
        }
    }
}

async fn reconnect(client: &Client, cursor: u64) -> Result<fpc_client::Events> {
    loop {
        tokio::time::sleep(RECONNECT_AFTER).await;
        match client.events(Some(cursor)).await {
            Err(error) if error.is_transient() => {}
            events => return Ok(events?),
        }
    }
}
