//! Real fpcd processes on loopback, driven through the command line and the HTTP API.

mod amendments;
mod api;
mod backups;
mod bad_input;
mod certificates;
mod clocks;
mod commands;
mod consensus;
mod copies;
mod crashes;
mod drand;
mod epochs;
mod events;
mod generations;
mod layers;
mod ledgers;
mod links;
mod newcomers;
mod operators;
mod released;
mod resources;
mod scenarios;
mod store;
mod support;
mod upgrade;
mod wide_input;
