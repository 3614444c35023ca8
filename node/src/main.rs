use std::process::ExitCode;

fn main() -> ExitCode {
    match fpc_node::cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
