use std::time::Instant;

use anyhow::{Result, ensure};
use fpc_daemon::files::mana;
use fpc_proto::NodeId;

/// The best of five readings of each size.
pub fn mana_file() -> Result<()> {
    let time_ms = |rows: u64| {
        let row = |number: u64| {
            format!("{},{number}\n", NodeId(blake3::hash(&number.to_le_bytes()).into()))
        };
        let content = format!("node,mana\n{}", (1..=rows).map(row).collect::<String>());
        (0..5).try_fold(f64::MAX, |best, _| {
            let began = Instant::now();
            ensure!(mana::parse(&content)?.ids().len() as u64 == rows);
            Ok(best.min(began.elapsed().as_secs_f64() * 1000.0))
        })
    };
    let (small, large) = (time_ms(10_000)?, time_ms(100_000)?);
    println!(
        "10,000 rows: {small:.0} ms; 100,000 rows: {large:.0} ms; {:.1} times as long",
        large / small
    );
    Ok(())
}
