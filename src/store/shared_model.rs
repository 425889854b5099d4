//! The evidence of all sampled caches together, which prices every cache that does not depart from it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::ArcSwap;

use crate::budget::Counted;
use crate::policy::{Forecast, Model, Savings};
use crate::profile::timed;
use crate::sync::{Mutex, lock};

pub struct SharedModel {
    /// The sums of the sampled caches' models and of their miss curves.
    sums: Mutex<(Model, Savings)>,
    forecast: ArcSwap<Forecast>,
    /// What all models are counted in.
    bytes: Arc<AtomicUsize>,
}

impl SharedModel {
    pub fn new(bytes: &Arc<AtomicUsize>) -> Self {
        Self {
            sums: Mutex::default(),
            forecast: ArcSwap::new(Forecast::prior()),
            bytes: Arc::clone(bytes),
        }
    }

    pub fn forecast(&self) -> Arc<Forecast> {
        self.forecast.load_full()
    }

    pub fn savings(&self) -> Savings {
        lock(&self.sums).1
    }

    pub(super) fn count(&self, bytes: usize) -> Counted {
        Counted::new(&self.bytes, bytes)
    }

    /// For one cache, whose model and curve have changed. Returns the new sum of the models.
    pub(super) fn replace(&self, old: (&Model, Savings), new: (&Model, Savings)) -> Model {
        let mut sums = timed(lock(&self.sums));
        sums.0.replace(old.0, new.0);
        sums.1.replace(old.1, new.1);
        sums.0.clone()
    }

    pub(super) fn set_forecast(&self, forecast: Forecast) {
        self.forecast.store(Arc::new(forecast));
    }
}
