//! A testnet settles a double spend, catches its berserk node, and proves the winner.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fpc_client::{NewVote, Opinion, Verifier, Vote, VoteStatus};
use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{Round, VoteId};
use futures::future::try_join_all;

use fpc_daemon::signals::Stop;
use fpc_testnet::{Node, Plan, Testnet};

const HONEST: usize = 10;
const COIN: &str = "coin-7";
const PAYEES: [&str; 2] = ["A", "B"];
const MAX_ROUNDS: Round = 200;
/// Nodes compare what they heard only now and then, so a short vote can end before they do.
const MAX_FURTHER_CONFLICTS: usize = 30;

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

/// The first half of the nodes sees the first payment first. Returns the two ids.
async fn double_spend(testnet: &Testnet, coin: &str) -> Result<[String; 2]> {
    let ids = PAYEES.map(|_| VoteId(rand::random()).to_string());
    let submit = async |(number, node): (usize, &Node)| {
        let first = 2 * number / HONEST;
        let votes = [(first, Opinion::Like), (1 - first, Opinion::Dislike)];
        let votes =
            votes.map(|(payment, opinion)| NewVote::new(&ids[payment], opinion).spending([coin]));
        node.client.submit(&votes).await
    };
    try_join_all(testnet.honest().enumerate().map(submit)).await?;
    Ok(ids)
}

async fn show(testnet: &mut Testnet) -> Result<()> {
    testnet.start().await?;
    say!("A double spend: payments A and B both spend {COIN}, so only one of them may win.");
    say!("Of {HONEST} honest nodes, half saw A first and like it, and half saw B first.");
    say!("One more node is berserk: it tells each half that it is right.\n");
    say!(
        "In each round the nodes ask each other. Then a random value that all of them share breaks the tie."
    );
    say!(
        "A payment is final, shown as [ ], once more than 2/3 of the nodes have signed for it twice.\n"
    );
    let ids = settle(testnet).await?;
    let winner = agree(testnet, &ids).await?;
    catch(testnet).await?;
    prove(testnet, winner).await
}

/// Shows what each node likes, round by round.
async fn settle(testnet: &Testnet) -> Result<[String; 2]> {
    let numbers: String = (0..HONEST).map(|node| format!("{node:^3}")).collect();
    say!("round  {numbers}  threshold  berserk node");
    // Early in a round, so that all nodes have the votes before the next.
    let before = testnet.round() + 1;
    sleep_until(testnet, before - 1, 3).await;
    let ids = double_spend(testnet, COIN).await?;
    say!(
        "start  {}",
        (0..HONEST).map(|n| format!(" {} ", PAYEES[2 * n / HONEST])).collect::<String>()
    );

    for round in before + 1..before + MAX_ROUNDS {
        sleep_until(testnet, round, 6).await;
        let look = async |node: &Node| {
            let votes = [node.client.vote(&ids[0]).await?, node.client.vote(&ids[1]).await?];
            anyhow::Ok((votes, !node.client.blacklist().await?.is_empty()))
        };
        let seen = try_join_all(testnet.honest().map(look)).await?;
        let cells: String = seen.iter().map(|(votes, _)| cell(votes)).collect();
        let points = testnet.nodes[0].client.rounds(&ids[0]).await?;
        let point = points.iter().find(|point| point.round == round);
        let threshold = point.map_or(String::new(), |point| format!("{:.2}", point.threshold));
        let caught = match seen.iter().filter(|(_, knows)| *knows).count() {
            0 => "undetected".into(),
            knowing => format!("blacklisted by {knowing}"),
        };
        say!("{:5}  {cells}  {threshold:9}  {caught}", round - before);
        if seen.iter().flat_map(|(votes, _)| votes).all(|vote| vote.status != VoteStatus::Voting) {
            return Ok(ids);
        }
    }
    bail!(
        "the vote did not end within {MAX_ROUNDS} rounds; on a busy machine, try a longer --round-ms"
    )
}

fn cell(votes: &[Vote; 2]) -> String {
    match votes.iter().zip(PAYEES).find(|(vote, _)| vote.opinion == Opinion::Like) {
        Some((vote, name)) if vote.status == VoteStatus::Final => format!("[{name}]"),
        Some((_, name)) => format!(" {name} "),
        None => " . ".into(),
    }
}

/// Returns the winner's name and id.
async fn agree<'a>(testnet: &Testnet, ids: &'a [String; 2]) -> Result<(&'static str, &'a str)> {
    let spends = try_join_all(testnet.honest().map(|node| node.client.spend(COIN))).await?;
    let won = ids.iter().position(|id| spends.iter().all(|it| it.winner.as_ref() == Some(id)));
    let won = won.context("the nodes did not agree")?;
    let (winner, loser) = (PAYEES[won], PAYEES[1 - won]);
    say!("\nAll {HONEST} honest nodes agree: {COIN} goes to {winner} ({:.12}).", ids[won]);
    say!("{loser} ({:.12}) is a final dislike, because it lost to {winner}.", ids[1 - won]);
    Ok((winner, &ids[won]))
}

async fn catch(testnet: &Testnet) -> Result<()> {
    let (client, offender) =
        (&testnet.nodes[0].client, testnet.nodes[HONEST].member.id.to_string());
    for further in 0..=MAX_FURTHER_CONFLICTS {
        if let Some(entry) = client.blacklist().await?.iter().find(|entry| entry.id == offender) {
            let when = match further {
                0 => String::new(),
                _ => format!(" in further double spend {further}"),
            };
            say!("\nThe berserk node, {offender}, was caught{when}:");
            say!(
                "it signed both like and dislike for {:.12} in one round. It is refused for good.",
                entry.vote
            );
            return Ok(());
        }
        for id in double_spend(testnet, &format!("further coin {further}")).await? {
            client
                .wait(&id, Duration::from_millis(MAX_ROUNDS * testnet.schedule.period_ms))
                .await?;
        }
    }
    say!("\nThe berserk node was not caught. It could not change the outcome either.");
    Ok(())
}

/// With nothing but the genesis file to trust.
async fn prove(testnet: &Testnet, (name, id): (&str, &str)) -> Result<()> {
    let Node { client, member, .. } = &testnet.nodes[0];
    let mut verifier = Verifier::new(&std::fs::read_to_string(member.home.genesis())?)?;
    verifier.add_epochs(&client.epochs(0).await?)?;
    let decision = verifier.verify(&client.certificate(id).await?, Some(&[COIN.into()]))?;
    ensure!(
        decision.id == id && decision.opinion == Opinion::Like,
        "the certificate proves something else"
    );
    say!(
        "\nThe certificate of {name} is valid: {} of the {} nodes signed it.",
        decision.signers,
        HONEST + 1
    );
    say!("It was verified with the genesis file alone, as `fpcd certificate verify` does.");
    Ok(())
}
