//! Gives each message to the core's dispatcher, and sends the limiter its offers.

use quotalane_core::Moment;

use super::{DispatcherState, Message};
use crate::actors::limiter;
use crate::actors::supervisor::ActorState;

impl ActorState for DispatcherState {
    type Message = Message;

    fn handle(&mut self, message: &mut Message) {
        match message {
            Message::Enqueue(waiter, room) => {
                self.dispatcher.enqueue(waiter);
                self.rooms.extend(room.take());
            }
            Message::Cancel(ticket) => self.dispatcher.cancel(self.clock.now(), *ticket),
            Message::Updates(updates) => self.dispatcher.on_updates(self.clock.now(), updates),
            Message::Count(tenant, reply) => {
                self.offer();
                reply.send(self.dispatcher.waiting_of(tenant));
            }
        }
    }

    fn advance(&mut self) -> Moment {
        self.offer();
        self.dispatcher.next_wake()
    }

    fn rebuild(&mut self) {
        self.dispatcher.rebuild();
    }

    fn blame(&mut self) -> bool {
        self.dispatcher.blame()
    }

    fn on_outage(&mut self, _until: Moment) {
        self.dispatcher.clear();
        self.rooms.clear();
    }
}

impl DispatcherState {
    fn offer(&mut self) {
        if let Some(offer) = self.dispatcher.take_offer(self.clock.now()) {
            let rooms = std::mem::take(&mut self.rooms);
            self.limiter.send(limiter::Message::Offer(offer, rooms));
        }
    }
}
