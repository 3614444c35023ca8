use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fpc_client::{NewVote, Opinion, VoteStatus};
use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{Round, VoteId};
use futures::future::try_join_all;

use fpc_daemon::signals::Stop;
use fpc_testnet::{Node, Plan, Testnet};

const HONEST: usize = 10;
/// Just around the first threshold, so that the berserk node can keep the split alive.
const LIKERS: usize = 7;
const MAX_ROUNDS: Round = 200;

#[derive(clap::Args)]
pub struct Demo {
    /// The length of a round
    #[arg(long, default_value_t = 400, value_name = "MS")]
    round_ms: u64,
}

impl Demo {
    pub async fn run(self) -> Result<()> {
        let mut stop = Stop::listen()?;
        let folder = tempfile::Builder::new().prefix("fpcd-demo-").tempdir()?;
        let adversaries = [(HONEST, Script::always(Strategy::Berserk))].into();
        let plan = Plan { adversaries, ..Plan::new(HONEST + 1, self.round_ms) };
        let mut testnet = Testnet::create(&std::env::current_exe()?, folder.path(), &plan)?;
        eprintln!("Starting {} processes ...", plan.nodes);
        let result = stop.unless_stopped(show(&mut testnet)).await;
        testnet.stop().await;
        result
    }
}

async fn sleep_until(testnet: &Testnet, round: Round, tenths: u64) {
    let at_ms = testnet.schedule.end_ms(round) + testnet.schedule.period_ms * tenths / 10;
    tokio::time::sleep(Duration::from_millis(at_ms.saturating_sub(fpc_daemon::clock::unix_ms())))
        .await;
}

async fn show(testnet: &mut Testnet) -> Result<()> {
    testnet.start().await?;
    let (id, offender) = (VoteId(rand::random()).to_string(), testnet.nodes[HONEST].member.id);
    let honest: Vec<&Node> = testnet.honest().collect();
    say!(
        "{HONEST} honest nodes vote on transaction {id:.12}: {LIKERS} like it, {} dislike it.",
        HONEST - LIKERS
    );
    say!("One more node is berserk: it tells different peers different things.");
    say!(
        "A node likes it while eta, the liking share of the mana that it hears, is above the threshold.\n"
    );
    say!("Opinions: + like, - dislike, [ ] final\n");
    let numbers: String = (0..HONEST).map(|node| format!("{node:^3}")).collect();
    say!("round  threshold  eta        {numbers}  berserk node");

    // Early in a round, so that all nodes open the vote together in the next.
    let before = testnet.round() + 1;
    sleep_until(testnet, before - 1, 3).await;
    let first = |node: usize| if node < LIKERS { Opinion::Like } else { Opinion::Dislike };
    try_join_all(
        honest
            .iter()
            .enumerate()
            .map(async |(n, node)| node.client.submit(&[NewVote::new(&id, first(n))]).await),
    )
    .await?;
    say!("start {:23}{}", "", (0..HONEST).map(|node| cell(first(node), false)).collect::<String>());

    for round in before + 1..before + MAX_ROUNDS {
        sleep_until(testnet, round, 6).await;
        let look = async |node: &&Node| {
            let point =
                node.client.rounds(&id).await?.into_iter().find(|point| point.round == round);
            anyhow::Ok((node.client.vote(&id).await?, point, node.client.blacklist().await?.len()))
        };
        let seen = try_join_all(honest.iter().map(look)).await?;
        let points =
            || seen.iter().filter_map(|(_, point, _)| point.as_ref().filter(|point| point.counted));
        let cells: String = seen
            .iter()
            .map(|(vote, ..)| cell(vote.opinion, vote.status == VoteStatus::Final))
            .collect();
        let knowing = seen.iter().filter(|(.., blacklisted)| *blacklisted > 0).count();
        let caught =
            if knowing == 0 { "undetected".into() } else { format!("blacklisted by {knowing}") };
        let (thresholds, etas) = (
            range(points().map(|point| point.threshold)),
            range(points().filter_map(|point| point.eta)),
        );
        say!("{:5}  {thresholds:9}  {etas:9}  {cells}  {caught}", round - before);

        if seen.iter().all(|(vote, ..)| vote.status != VoteStatus::Voting) {
            let opinion = seen[0].0.opinion;
            let agreed = seen
                .iter()
                .all(|(vote, ..)| vote.status == VoteStatus::Final && vote.opinion == opinion);
            ensure!(agreed, "the nodes did not agree");
            say!("\nAll {HONEST} honest nodes agree: {opinion}.");
            for entry in honest[0]
                .client
                .blacklist()
                .await?
                .iter()
                .filter(|entry| entry.id == offender.to_string())
            {
                let round = entry.round.saturating_sub(before);
                say!(
                    "The berserk node, {offender}, was caught: it signed both like and dislike in round {round}."
                );
            }
            return Ok(());
        }
    }
    bail!(
        "the vote did not end within {MAX_ROUNDS} rounds; on a busy machine, try a longer --round-ms"
    )
}

fn cell(opinion: Opinion, is_final: bool) -> String {
    let sign = if opinion == Opinion::Like { '+' } else { '-' };
    if is_final { format!("[{sign}]") } else { format!(" {sign} ") }
}

/// The nodes' lowest and highest value.
fn range(values: impl Iterator<Item = f64>) -> String {
    let mut shown: Vec<_> = values.map(|value| format!("{value:.2}")).collect();
    shown.sort();
    match (shown.first(), shown.last()) {
        (Some(low), Some(high)) if low != high => format!("{low}-{high}"),
        (Some(only), _) => only.clone(),
        _ => "skipped".into(),
    }
}
