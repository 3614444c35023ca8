use std::{fmt, time::Duration};

use reqwest::{Method, RequestBuilder, Response, Url, header};
use serde::de::DeserializeOwned;

use crate::{Error, Events, types::*};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than the gap between an event stream's keep-alive comments, and than one wait.
const READ_TIMEOUT: Duration = Duration::from_secs(45);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// A connection to one node. Clones share it.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: Option<String>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("address", &self.address()).finish_non_exhaustive()
    }
}

impl Client {
    /// `address` is a URL, or just `host:port`.
    pub fn new(address: &str) -> Result<Self, Error> {
        let url =
            if address.contains("://") { address.to_owned() } else { format!("http://{address}") };
        let base = Url::parse(&url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base.ok_or_else(|| Error::Address(address.to_owned()))?;
        // A proxy from the environment must not see the token.
        let http = reqwest::Client::builder().no_proxy();
        // The system's roots are slow to load, and a minimal image has none.
        let roots = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter();
        let http = match base.scheme() {
            "http" => http.tls_certs_only([]),
            _ => http.tls_certs_merge(roots.flat_map(|root| reqwest::Certificate::from_der(root))),
        };
        let http = http.connect_timeout(CONNECT_TIMEOUT).read_timeout(READ_TIMEOUT).build();
        Ok(Self { http: http.map_err(|e| Error::connection(address, e))?, base, token: None })
    }

    /// Sends this bearer token with every request.
    #[must_use]
    pub fn with_token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    fn address(&self) -> String {
        self.base.origin().ascii_serialization()
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let request = self.http.request(method, url);
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    fn get(&self, path: &[&str]) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|e| Error::connection(&self.address(), e))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let retry_after = (response.headers().get(header::RETRY_AFTER))
            .and_then(|value| value.to_str().ok()?.parse().ok())
            .map(Duration::from_secs);
        let (message, resume) = response
            .json::<Problem>()
            .await
            .map_or((status.to_string(), None), |body| (body.error, body.resume));
        Err(Error::Refused { status: status.as_u16(), message, retry_after, resume })
    }

    async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        self.send(request).await?.json().await.map_err(|e| Error::connection(&self.address(), e))
    }

    /// Submits all of the votes or none, and returns once they are stored. A repeat is harmless.
    pub async fn submit(&self, votes: &[NewVote]) -> Result<(), Error> {
        self.send(self.request(Method::POST, &["v1", "votes"]).json(votes)).await.map(drop)
    }

    /// Like [`Self::submit`], but these spends replace other ones, unless a quorum has signed those.
    pub async fn correct(&self, votes: &[NewVote]) -> Result<(), Error> {
        let request = self.request(Method::POST, &["v1", "votes"]).query(&[("correct", true)]);
        self.send(request.json(votes)).await.map(drop)
    }

    /// For fpcd's own load generator, which writes a request's JSON once for all nodes.
    #[cfg(feature = "server")]
    #[doc(hidden)]
    pub async fn submit_json(&self, votes: String) -> Result<(), Error> {
        let request = self.request(Method::POST, &["v1", "votes"]);
        self.send(request.header(header::CONTENT_TYPE, "application/json").body(votes))
            .await
            .map(drop)
    }

    /// Submits the votes, and returns their states once all have ended, or else after `limit`.
    pub async fn decide(&self, votes: &[NewVote], limit: Duration) -> Result<Accepted, Error> {
        let began = tokio::time::Instant::now();
        let wait = limit.min(LONGEST_WAIT).as_secs_f64();
        let request = self.request(Method::POST, &["v1", "votes"]).query(&[("wait", wait)]);
        let mut answer: Accepted = self.json(request.json(votes)).await?;
        // A long wait goes on by id, since a repeat would reopen a vote that is undecided.
        for vote in answer.votes.iter_mut().flatten() {
            if vote.status == VoteStatus::Voting && limit > LONGEST_WAIT {
                *vote = self.wait(&vote.id, limit.saturating_sub(began.elapsed())).await?;
            }
        }
        Ok(answer)
    }

    /// Who has won a spend, and which votes have it. Fails with status 404 if none has.
    pub async fn spend(&self, spend: &str) -> Result<Spend, Error> {
        self.json(self.get(&["v1", "spends"]).query(&[("spend", spend)])).await
    }

    /// Like [`Self::votes`], for the votes that have this spend.
    pub async fn votes_spending(
        &self,
        spend: &str,
        status: Option<VoteStatus>,
        after: Option<&str>,
    ) -> Result<VotePage, Error> {
        let filters = [("spends", Some(spend)), ("after", after), ("limit", Some("1000"))];
        self.json(self.get(&["v1", "votes"]).query(&[("status", status)]).query(&filters)).await
    }

    /// The events that a ledger must apply after `cursor`, which begins at 0 and goes on with the
    /// page's `next`. It waits a few seconds for one. Any cursor works, and a decision may come again.
    /// Fails with status 409 at a contradiction.
    pub async fn feed(&self, cursor: u64) -> Result<EventPage, Error> {
        let query = [("after", cursor), ("wait", LONGEST_WAIT.as_secs())];
        self.json(self.get(&["v1", "feed"]).query(&query)).await
    }

    /// The winners after this position, which begins at 0 and is good on every node. It waits for one,
    /// for at most 4 s. Fails with status 409 once the node has seen a contradiction.
    pub async fn log(&self, after: u64, wait: Duration) -> Result<LogPage, Error> {
        let request = self.get(&["v1", "log"]).query(&[("after", after)]);
        self.json(request.query(&[("wait", wait.min(LONGEST_WAIT).as_secs_f64())])).await
    }

    /// With `None` the latest. Fails with status 404 if the node does not have it yet.
    pub async fn checkpoint(&self, number: Option<u64>) -> Result<Checkpoint, Error> {
        let number = number.map_or("latest".into(), |number| number.to_string());
        self.json(self.get(&["v1", "checkpoints", &number])).await
    }

    /// The proof of a winner under the latest checkpoint. Fails with status 404 until it has a position.
    pub async fn inclusion(&self, id: &str) -> Result<serde_json::Value, Error> {
        self.json(self.get(&["v1", "votes", id, "inclusion"])).await
    }

    /// Fails with status 404 if the node does not know the vote.
    pub async fn vote(&self, id: &str) -> Result<Vote, Error> {
        self.json(self.get(&["v1", "votes", id])).await
    }

    /// Returns when voting has ended, or after `limit` with the vote still open.
    pub async fn wait(&self, id: &str, limit: Duration) -> Result<Vote, Error> {
        let began = tokio::time::Instant::now();
        loop {
            let wait = limit.saturating_sub(began.elapsed()).min(LONGEST_WAIT).as_secs_f64();
            let vote: Vote =
                self.json(self.get(&["v1", "votes", id]).query(&[("wait", wait)])).await?;
            if vote.status != VoteStatus::Voting || began.elapsed() >= limit {
                return Ok(vote);
            }
        }
    }

    /// One page of votes by id. Pass its `next` as `after` for the following page.
    pub async fn votes(
        &self,
        status: Option<VoteStatus>,
        after: Option<&str>,
    ) -> Result<VotePage, Error> {
        let request =
            self.get(&["v1", "votes"]).query(&[("status", status)]).query(&[("after", after)]);
        self.json(request.query(&[("limit", 1000)])).await
    }

    /// The rounds of a recent vote. Empty for one that is too old.
    pub async fn rounds(&self, id: &str) -> Result<Vec<VoteRound>, Error> {
        self.json(self.get(&["v1", "votes", id, "rounds"])).await
    }

    /// The proof of a final vote. Saved to a file, it can be checked with `fpcd certificate verify`.
    pub async fn certificate(&self, id: &str) -> Result<serde_json::Value, Error> {
        self.json(self.get(&["v1", "votes", id, "certificate"])).await
    }

    /// The changes of the mana table from epoch `from` on, for a [`crate::Verifier`]. If `next` in
    /// the answer is not null, more follow from there.
    pub async fn epochs(&self, from: u64) -> Result<serde_json::Value, Error> {
        self.json(self.get(&["v1", "epochs"]).query(&[("from", from)])).await
    }

    /// The network's terms, and who has approved which change of them.
    pub async fn amendment(&self) -> Result<serde_json::Value, Error> {
        self.json(self.get(&["v1", "amendment"])).await
    }

    /// Approves a change such as `{"round_ms": 500}`, or with `None` takes the approval back.
    pub async fn amend(
        &self,
        change: Option<&serde_json::Value>,
    ) -> Result<serde_json::Value, Error> {
        self.json(match change {
            Some(change) => self.request(Method::PUT, &["v1", "amendment"]).json(change),
            None => self.request(Method::DELETE, &["v1", "amendment"]),
        })
        .await
    }

    /// Makes the node like the table and the terms that it holds back, as they may halt the network.
    pub async fn override_checks(&self) -> Result<serde_json::Value, Error> {
        self.json(self.request(Method::POST, &["v1", "amendment", "override"])).await
    }

    /// Follows the events after sequence number `after`, or with `None` from now on.
    pub async fn events(&self, after: Option<u64>) -> Result<Events, Error> {
        let response = self.send(self.get(&["v1", "events"]).query(&[("after", after)])).await?;
        Events::open(self.address(), response, after).await
    }

    /// The events after sequence number `after` that the node has now, or with `None` its oldest.
    pub async fn event_page(&self, after: Option<u64>) -> Result<EventPage, Error> {
        let request = self.get(&["v1", "events"]).header(header::ACCEPT, "application/json");
        self.json(request.query(&[("after", after)])).await
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.json(self.get(&["v1", "status"])).await
    }

    /// By falling mana, up to 10,000.
    pub async fn peers(&self) -> Result<Vec<Peer>, Error> {
        self.json(self.get(&["v1", "peers"]).query(&[("limit", 10_000)])).await
    }

    pub async fn blacklist(&self) -> Result<Vec<Blacklisted>, Error> {
        self.json(self.get(&["v1", "blacklist"])).await
    }

    /// Each entry, saved to a file, can be checked with `fpcd proof verify`.
    pub async fn proofs(&self) -> Result<Vec<serde_json::Value>, Error> {
        self.json(self.get(&["v1", "proofs"])).await
    }

    /// The table that quorums count by.
    pub async fn mana_in_force(&self) -> Result<Vec<ManaRow>, Error> {
        self.json(self.get(&["v1", "mana"]).query(&[("in_force", true)])).await
    }

    /// The table that this node was last given.
    pub async fn mana(&self) -> Result<Vec<ManaRow>, Error> {
        self.json(self.get(&["v1", "mana"])).await
    }

    /// Gives the node a table. Quorums count by it once holders with more than 2/3 have put the same.
    pub async fn set_mana(&self, rows: &[ManaRow]) -> Result<(), Error> {
        self.send(self.request(Method::PUT, &["v1", "mana"]).json(rows)).await.map(drop)
    }

    /// Like [`Self::set_mana`], but only in place of this epoch's table. Fails with status 409 in any other.
    pub async fn replace_mana(&self, epoch: u64, rows: &[ManaRow]) -> Result<(), Error> {
        self.send(self.request(Method::PUT, &["v1", "mana"]).query(&[("epoch", epoch)]).json(rows))
            .await
            .map(drop)
    }

    /// Succeeds if the process is alive.
    pub async fn health(&self) -> Result<(), Error> {
        self.send(self.get(&["healthz"])).await.map(drop)
    }

    /// The node's metrics in Prometheus's text format.
    pub async fn metrics(&self) -> Result<String, Error> {
        let response = self.send(self.get(&["metrics"])).await?;
        response.text().await.map_err(|e| Error::connection(&self.address(), e))
    }
}
