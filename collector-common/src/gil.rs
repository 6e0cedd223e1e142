//! The sleeps for Python's GIL, whose frames are sampled at high rates when only the scheduler is traced.

use crate::code;

code! {
    /// A thread's part in that sampling. Of a sleep for the GIL, it also decides for the waker.
    GilState {
        /// It has never slept for a GIL.
        UNUSED,
        /// It is not asleep for one now.
        NOT_WAITING,
        /// Its last sleep for the GIL timed out, so its next is read whatever the rate.
        TIMED_OUT,
        /// The frames of this sleep are read, as are those of all others.
        READ,
        /// They are read, and stand for [`GIL_SKIPPED`] other sleeps too.
        SAMPLED,
        SKIPPED,
    }
}

impl GilState {
    pub const fn is_waiting(self) -> bool {
        self.0 >= Self::READ.0
    }
}

pub const GIL_SKIPPED: u8 = 127;
