//! Real fpcd processes on loopback, driven through the command line and the HTTP API.

mod api;
mod bad_input;
mod certificates;
mod commands;
mod consensus;
mod crashes;
mod drand;
mod events;
mod layers;
mod operators;
mod released;
mod scenarios;
mod support;
mod upgrade;
