//! The call sites and stacks that the graph refers to.

use std::sync::Arc;

use crate::{
    analysis::graph::{self, PlaceId},
    frame::Frame,
    store::{CodeLocation, SampledStack},
};

pub enum Place {
    Stored(Arc<Box<dyn CodeLocation>>),
    Sampled(Arc<SampledStack>),
}

#[derive(Default)]
pub struct Places(Vec<Place>);

impl Places {
    pub fn add(&mut self, place: Place) -> PlaceId {
        self.0.push(place);
        PlaceId(self.0.len() - 1)
    }

    pub fn get(&self, place: PlaceId) -> &dyn CodeLocation {
        match &self.0[place.0] {
            Place::Stored(location) => &***location,
            Place::Sampled(stack) => &*stack.trace,
        }
    }
}

impl graph::Places for Places {
    fn frames(&self, place: PlaceId) -> Vec<Frame> {
        self.get(place).own_frames().to_vec()
    }

    fn lock_name(&self, place: PlaceId) -> Option<String> {
        self.get(place).lock_name().map(str::to_owned)
    }
}
