//! End-to-end tests: the real binary, the real kernel, and programs whose waits are known.

#[macro_use]
mod harness;

mod actors;
mod blockers;
mod commands;
mod config;
mod dialect;
mod encodings;
mod environment;
mod errors;
mod events;
mod faults;
mod frames;
mod functions;
mod gaps;
mod history;
mod integrations;
mod io;
mod limits;
mod locks;
mod manual;
mod mariadb;
mod objects;
mod owners;
mod preemption;
mod privileges;
mod runtimes;
mod scopes;
mod score;
mod setup;
mod sizing;
mod sleeps;
mod stacks;
mod states;
mod table_stats;
mod targets;
mod uprobes;
mod why;
