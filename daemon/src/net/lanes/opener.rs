//! The libp2p behaviour that opens and accepts the lanes' streams, and hands them over.

use std::{
    collections::VecDeque,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, NotifyHandler, OneShotHandler,
        OneShotHandlerConfig, SubstreamProtocol, THandlerOutEvent, ToSwarm,
    },
};

pub const LANES: StreamProtocol = StreamProtocol::new("/fpcd/briefs/1");

type Upgrade = ReadyUpgrade<StreamProtocol>;
type Handler = OneShotHandler<Upgrade, Upgrade, Stream>;

#[derive(Default)]
pub struct Opener(VecDeque<ToSwarm<(PeerId, Stream), Upgrade>>);

impl Opener {
    /// Nothing comes of it if the peer is not connected, or refuses.
    pub fn open(&mut self, peer_id: PeerId) {
        let (handler, event) = (NotifyHandler::Any, ReadyUpgrade::new(LANES));
        self.0.push_back(ToSwarm::NotifyHandler { peer_id, handler, event });
    }
}

fn handler() -> Result<Handler, ConnectionDenied> {
    // It counts a failed opening as under way for good.
    let config = OneShotHandlerConfig { max_dial_negotiated: u32::MAX, ..Default::default() };
    Ok(Handler::new(SubstreamProtocol::new(ReadyUpgrade::new(LANES), ()), config))
}

impl NetworkBehaviour for Opener {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, Stream);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        handler()
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        handler()
    }

    fn on_swarm_event(&mut self, _: FromSwarm<'_>) {}

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        _: ConnectionId,
        opened: THandlerOutEvent<Self>,
    ) {
        self.0.extend(opened.ok().map(|stream| ToSwarm::GenerateEvent((peer, stream))));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Upgrade>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}
