//! Sums by key.

use std::collections::BTreeMap;

/// Ordered, so that ties fall the same way each time.
#[derive(Clone, Debug)]
pub struct Tally<K>(BTreeMap<K, f64>);

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Clone> Tally<K> {
    pub fn add(&mut self, key: K, amount: f64) {
        if amount > 0.0 {
            *self.0.entry(key).or_default() += amount;
        }
    }

    pub fn of(&self, key: &K) -> f64 {
        self.0.get(key).copied().unwrap_or(0.0)
    }

    pub fn total(&self) -> f64 {
        self.0.values().sum()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Largest first.
    pub fn ranked(&self) -> Vec<(K, f64)> {
        let mut all: Vec<_> = self.0.iter().map(|(key, &amount)| (key.clone(), amount)).collect();
        all.sort_by(|a, b| b.1.total_cmp(&a.1));
        all
    }

    pub fn top(&self) -> Option<(K, f64)> {
        let top = self.0.iter().rev().max_by(|a, b| a.1.total_cmp(b.1));
        top.map(|(key, &amount)| (key.clone(), amount))
    }

    /// Those with at least a tenth of the largest amount, largest first.
    pub fn leaders(&self) -> Vec<K> {
        let least = self.top().map_or(0.0, |it| it.1 / 10.0);
        self.ranked().into_iter().take_while(|it| it.1 >= least).map(|it| it.0).collect()
    }
}

impl<K: Ord + Clone> FromIterator<(K, f64)> for Tally<K> {
    fn from_iter<I: IntoIterator<Item = (K, f64)>>(amounts: I) -> Self {
        let mut tally = Self::default();
        amounts.into_iter().for_each(|(key, amount)| tally.add(key, amount));
        tally
    }
}

pub fn group_by<K: Ord, T>(
    items: impl IntoIterator<Item = T>,
    key: impl Fn(&T) -> K,
) -> BTreeMap<K, Vec<T>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    items.into_iter().for_each(|item| groups.entry(key(&item)).or_default().push(item));
    groups
}
