//! What a node costs, measured on real processes: `cargo bench -p fpc-node`.
//!
//! Name benchmarks after `--` to run only those. It needs Linux, and a machine that is otherwise
//! idle. `docs/performance.md` explains each figure.

mod catching_up;
mod cpu;
mod disk;
mod floor;
mod large;
mod loading;
mod rig;
mod soak;
mod speed;

use anyhow::{Result, bail};

/// The soak takes 20 minutes, so it runs only by name.
const USUAL: [&str; 8] = ["floor", "votes", "scale", "disk", "catchup", "large", "hundred", "mana"];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<_> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names: Vec<_> = arguments.iter().map(String::as_str).collect();
    if let [floor::WORKER, task] = names[..] {
        return floor::work(serde_json::from_str(task)?).await;
    }
    for name in if names.is_empty() { &USUAL[..] } else { &names } {
        let (name, number) =
            name.split_once('=').map_or((*name, None), |(name, n)| (name, Some(n.parse())));
        let number = number.transpose()?;
        println!("\n## {name}");
        match name {
            "floor" => cpu::against_the_floor().await?,
            "votes" => cpu::many_votes().await?,
            "scale" => cpu::ten_times_the_votes().await?,
            "hundred" => speed::hundred_processes(number.unwrap_or(1000), 0.0).await?,
            "zipf" => speed::hundred_processes(number.unwrap_or(1000), 1.1).await?,
            "disk" => disk::per_decision().await?,
            "catchup" => catching_up::run(number.unwrap_or(200_000).max(1)).await?,
            "large" => large::simulated()?,
            "mana" => loading::mana_file()?,
            "soak" => soak::run(number.unwrap_or(20)).await?,
            _ => bail!(
                "unknown benchmark {name:?}; choose among {USUAL:?}, hundred=ROUND_MS, zipf=ROUND_MS, catchup=DECISIONS and soak=MINUTES"
            ),
        }
    }
    Ok(())
}
