use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use crate::support::*;

#[tokio::test]
async fn kill_9_at_any_moment_loses_no_acknowledged_vote_or_reported_decision_and_frames_nobody() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 100) }).await;
    let (clients, mut rng) = (net.clients(), ChaCha12Rng::seed_from_u64(1));
    let (mut acknowledged, mut reported, mut next) = (Vec::new(), BTreeMap::new(), 0);
    for _ in 0..8 {
        let traffic = async {
            loop {
                next += 1;
                submit(&clients[..3], next..next + 1, |node, vote| (node + vote) % 3 > 0).await;
                if clients[3].submit(&[NewVote::new(id(next), Like)]).await.is_ok() {
                    acknowledged.push(next);
                }
                let page = clients[3].votes(Some(VoteStatus::Final), None).await;
                reported.extend(
                    page.into_iter()
                        .flat_map(|page| page.votes)
                        .map(|vote| (vote.id, vote.opinion)),
                );
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let crash = async {
            tokio::time::sleep(Duration::from_millis(rng.random_range(100..1500))).await;
            net.nodes[3].kill().await;
        };
        tokio::select! { () = traffic => {}, () = crash => {} }

        net.nodes[3].start().await.unwrap();
        let stored = eventually(async || Ok(net.nodes[3].all_votes().await?)).await;
        assert!(acknowledged.iter().all(|vote| stored.contains_key(&id(*vote))));
        assert!(reported.iter().all(|(id, opinion)| (stored[id].status, stored[id].opinion)
            == (VoteStatus::Final, *opinion)));
    }
    for vote in acknowledged {
        agreed(&clients, vote).await;
    }
    for client in clients {
        assert_eq!(client.blacklist().await.unwrap(), []);
    }
}
