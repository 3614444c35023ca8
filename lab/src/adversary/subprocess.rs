//! A user's program as a child process, which takes lines and answers some of them.

use std::{
    io::{BufRead, BufReader, Read, Write},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver, Sender},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a stance on each vote of the longest list.
const MAX_ANSWER_BYTES: u64 = 32 << 20;

/// Dropping it ends the program, and all that it has started.
pub(super) struct Subprocess {
    child: Child,
    /// Each with whether it gets an answer. A thread does the blocking calls, so that they can time out.
    lines: Sender<(String, bool)>,
    answers: Receiver<Option<Vec<u8>>>,
}

impl Subprocess {
    pub fn start(command: &str, folder: Option<&Path>) -> Result<Self, String> {
        let mut shell = Command::new("sh");
        shell.args(["-c", command]).current_dir(folder.unwrap_or(Path::new(".")));
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
        let mut child = shell.spawn().map_err(|error| format!("cannot be started: {error}"))?;
        let (mut input, output) =
            child.stdin.take().zip(child.stdout.take()).ok_or("has no pipes")?;
        let mut output = BufReader::new(output);
        let mut exchange = move |(line, is_question): (String, bool)| {
            input.write_all((line + "\n").as_bytes()).ok()?;
            let mut answer = Vec::new();
            if is_question {
                let read = (&mut output).take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer);
                read.ok().filter(|len| *len > 0)?;
            }
            Some(answer)
        };
        let ((lines, due), (answered, answers)) = (mpsc::channel(), mpsc::channel());
        std::thread::spawn(move || due.iter().try_for_each(|it| answered.send(exchange(it))));
        Ok(Self { child, lines, answers })
    }

    /// Returns the answer, which is empty unless `is_question`.
    pub fn send(&mut self, line: String, is_question: bool) -> Result<Vec<u8>, String> {
        _ = self.lines.send((line, is_question));
        match self.answers.recv_timeout(TIMEOUT) {
            Ok(Some(answer)) if answer.len() as u64 == MAX_ANSWER_BYTES => {
                Err(format!("wrote a line of over {} MiB", MAX_ANSWER_BYTES >> 20))
            }
            Ok(Some(answer)) => Ok(answer),
            Ok(None) => Err("has ended, or closed its input or output".into()),
            Err(_) => Err(format!(
                "has not read or answered a line for {} s; does it flush its output?",
                TIMEOUT.as_secs()
            )),
        }
    }
}

impl Drop for Subprocess {
    fn drop(&mut self) {
        // The group's id is ours until the child is reaped.
        _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        _ = self.child.wait();
    }
}
