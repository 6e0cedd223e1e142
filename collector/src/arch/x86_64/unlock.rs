//! Finds where glibc's `pthread_mutex_unlock` frees the mutex, which stays in its first argument.

use std::collections::HashSet;

use super::decode::Decoded;
use crate::arch::{
    code::{Flow, Function, Instruction as _, RegisterSet, UnlockPoint},
    uprobe::successors,
};

const MUTEX: RegisterSet = RegisterSet::of(&[Decoded::ARGUMENTS[0]]);

/// `None` if the code has a shape that is not understood.
pub fn unlock_points(function: &Function<Decoded>) -> Option<Vec<UnlockPoint>> {
    let targets: HashSet<_> = function.jumps().collect();
    let (mut points, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![function.start]);
    let point = |address, is_release| UnlockPoint { address, is_release, holder: 0 };
    while let Some(address) = pending.pop() {
        if !seen.insert(address) {
            continue;
        }
        let it = function.instructions_from(address).next()?;
        // The lock word is the first field.
        if it.writes_first_field() && it.is_atomic() {
            let next = Some(it.range().end).filter(|it| !targets.contains(it))?;
            points.push(point(function.first_safe_from(next, MUTEX, &targets)?, true));
        } else if it.writes_first_field() {
            points.push(point(address, true));
        } else if matches!(it.flow(), Flow::Jump(target) if !function.contains(target)) {
            points.push(point(address, false));
        } else if it.written().meets(MUTEX) {
            // Only the message of a failed assertion may take the mutex's place.
            it.takes_static_address().then_some(())?;
        } else {
            (!matches!(it.flow(), Flow::Call(_) | Flow::SystemCall)).then_some(())?;
            pending.extend(successors(&it)?);
        }
    }
    function.if_sound(points)
}
