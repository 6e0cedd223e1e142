//! The files, sockets and pipes behind the tokens in waits.

use collector_common::Token;
use hashbrown::HashMap;

use crate::{
    component::Context,
    event::ObjectName,
    store::{Counter, IoObject},
};

/// Just fills a hash table of 16,384 buckets.
const GENERATION_SIZE: usize = 14_336;

/// Two generations of tokens. When the young one fills, the old one is dropped and the probes are
/// told to send each name again, so they never rely on a name that has been dropped.
#[derive(Default)]
pub struct ObjectNames {
    young: HashMap<Token, IoObject>,
    old: HashMap<Token, IoObject>,
    metered: usize,
}

impl ObjectNames {
    #[inline(always)]
    pub fn get(&mut self, token: Token) -> Option<&mut IoObject> {
        self.young.get_mut(&token).or_else(|| self.old.get_mut(&token))
    }

    /// Returns whether a token may have come to stand for another name.
    pub fn take(&mut self, cx: &mut Context, event: ObjectName) -> bool {
        let mut object = cx.io_object(event.class, &event.name, event.socket);
        object.iter_mut().for_each(|it| it.inode = event.inode);
        let known = self.get(event.token).zip(object.as_ref());
        let is_renamed = known.is_some_and(|(old, new)| !old.has_name_of(new));
        let is_full = self.young.len() >= GENERATION_SIZE;
        if is_full {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            cx.change_control(|it| it.name_epoch = it.name_epoch.wrapping_add(1));
        }
        self.young.extend(object.map(|object| (event.token, object)));
        let bytes = self.young.allocation_size() + self.old.allocation_size();
        cx.store.counter(Counter::Tokens).memory.resize(&mut self.metered, bytes);
        is_renamed || is_full
    }
}
