//! The commands in groups, for `--help`.

use clap::Command;

const GROUPS: [(&str, &[&str]); 6] = [
    ("Try it", &["demo", "testnet", "double-spend", "load", "scenario", "explore"]),
    ("Use a running node", &["vote", "votes", "spend", "events", "status", "peers", "health"]),
    ("Run a node", &["init", "run", "id", "key", "backup", "restore", "compact", "completions"]),
    ("Start or change a network", &["dkg", "genesis", "found", "mana", "amend"]),
    ("Check evidence, with no node running", &["certificate", "proof", "beacon"]),
    ("Study the protocol", &["sim", "plan", "figures"]),
];
const OTHERS: &str = "Other commands";

pub fn grouped(command: Command) -> Command {
    let heading = *command.get_styles().get_header();
    let literal = *command.get_styles().get_literal();
    let shown: Vec<_> = command.get_subcommands().filter(|it| !it.is_hide_set()).collect();
    let width = shown.iter().map(|it| it.get_name().len()).max().unwrap_or(0);
    let is_grouped = |name| GROUPS.iter().any(|(_, names)| names.contains(&name));
    let others: Vec<_> =
        shown.iter().map(|it| it.get_name()).filter(|it| !is_grouped(*it)).collect();

    let mut template = String::from("{about}\n\n{usage-heading} {usage}\n");
    for (title, names) in
        GROUPS.into_iter().chain((!others.is_empty()).then_some((OTHERS, &others[..])))
    {
        template += &format!("\n{heading}{title}:{heading:#}\n");
        for found in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let (name, about) = (found.get_name(), found.get_about().cloned().unwrap_or_default());
            template += &format!("  {literal}{name:width$}{literal:#}  {about}\n");
        }
    }
    template += &format!(
        "\n{heading}Options:{heading:#}\n{{options}}\n\nBegin with `fpcd demo`. `fpcd help COMMAND` explains a command.\n"
    );
    command.help_template(template)
}
