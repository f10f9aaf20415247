//! The command line. A doc comment here is also the `--help` and the man page.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cache::MAX_KEY_BYTES;
use crate::config::{RemoteAccess, ServerName};

const AFTER_HELP: &str = "The exit status is 0 if every node did what was asked, 1 if any did not, \
                          and 2 for a wrong command line. Each node that failed is named.";

/// Watch and manage a pool of ebbcache or memcached servers
#[derive(Parser)]
#[command(name = "ebbctl", version, after_help = AFTER_HELP, max_term_width = 100)]
#[command(arg_required_else_help = true, disable_help_subcommand = true)]
pub(super) struct CommandLine {
    #[command(subcommand)]
    pub(super) command: Option<Command>,

    /// Print one JSON object in place of tables
    #[arg(long, global = true)]
    pub(super) json: bool,

    /// Print the man page or a shell's completions
    #[arg(long, value_name = "WHAT")]
    pub(super) generate: Option<Document>,

    #[command(flatten, next_help_heading = "Servers")]
    pub(super) pool: PoolFlags,
}

#[derive(Args)]
pub(super) struct PoolFlags {
    /// HOST[:PORT], tls:HOST[:PORT] or the path of a unix socket; repeat it or use commas. A name
    /// stands for all of its addresses
    #[arg(short, long, global = true, env = "EBBCTL_SERVERS", value_name = "A,B,...")]
    #[arg(value_delimiter = ',', hide_env_values = true)]
    pub(super) servers: Vec<ServerName>,

    /// Give up on a node that takes this long to connect or to answer
    #[arg(long, global = true, value_name = "SECONDS", default_value = "5", value_parser = seconds)]
    pub(super) timeout: Duration,

    /// Log in with the first user:password line of this file
    #[arg(long, global = true, env = "EBBCTL_LOGIN", value_name = "FILE", hide_env_values = true)]
    login: Option<PathBuf>,

    /// The authorities that sign the certificates of tls: servers [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,

    /// A certificate chain to show to tls: servers
    #[arg(long, global = true, value_name = "FILE")]
    cert: Option<PathBuf>,

    /// Its private key, if that is not in the same file
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl PoolFlags {
    /// What is wrong with these flags together.
    pub(super) fn fault(&self) -> Option<&'static str> {
        let has_tls = self.servers.iter().any(ServerName::is_tls);
        if self.servers.is_empty() {
            Some("name the servers with --servers or in EBBCTL_SERVERS")
        } else if self.key.is_some() && self.cert.is_none() {
            Some("--key needs --cert")
        } else if !has_tls && (self.ca.is_some() || self.cert.is_some()) {
            // Otherwise the login would go in the clear, unnoticed.
            Some("--ca and --cert are for TLS; name the servers as tls:HOST:PORT")
        } else {
            None
        }
    }

    pub(super) fn access(&self) -> RemoteAccess {
        RemoteAccess {
            login_file: self.login.clone(),
            ca_file: self.ca.clone(),
            chain_file: self.cert.clone(),
            key_file: self.key.clone(),
        }
    }
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Read a running memcached, and estimate the memory that ebbcache needs for its live data
    Assess(AssessFlags),
    /// Show each node's traffic and memory, and the pool's hot keys and prefixes
    Top(TopFlags),
    /// Remove every item whose key starts with a prefix, on every node
    FlushPrefix(FlushPrefixFlags),
    /// Follow and finish the move to servers that run with --warm-from
    #[command(subcommand)]
    Warm(WarmCommand),
}

#[derive(Args)]
pub(super) struct AssessFlags {
    /// Read at most this many values a second on each node; each 5 kB of a value counts as one more
    #[arg(long, value_name = "VALUES", default_value_t = 2000)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub(super) rate: u32,

    /// Read at most this many values on each node, to see how well they compress; 0 reads none
    #[arg(long, value_name = "VALUES", default_value_t = 5000)]
    #[arg(value_parser = value_parser!(u32).range(..=100_000))]
    pub(super) sample: u32,

    /// The character that ends a prefix [default: the server's -D]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub(super) delimiter: Option<u8>,
}

#[derive(Args)]
pub(super) struct TopFlags {
    /// The time between two readings
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    pub(super) interval: Duration,

    /// Print one reading and exit, as with --json or when the output is not a terminal
    #[arg(long)]
    pub(super) once: bool,
}

#[derive(Args)]
pub(super) struct FlushPrefixFlags {
    /// The start of the keys, byte for byte, such as user:42: (a * is not a wildcard)
    #[arg(value_parser = OsStringValueParser::new().try_map(|text| prefix(text.into_vec())))]
    pub(super) prefix: Box<[u8]>,

    /// Remove nothing, and estimate how many items match
    #[arg(long)]
    pub(super) dry_run: bool,
}

#[derive(Subcommand)]
pub(super) enum WarmCommand {
    /// Show how far each node has come, and whether it still needs its sources
    Status,
    /// Copy the items that no client has asked for yet, and wait until that has ended
    Copy(CopyFlags),
    /// Have each node let go of its sources
    Stop,
}

#[derive(Args)]
pub(super) struct CopyFlags {
    /// Copy at most this many megabytes a second to each node; 0 is no limit [default: the server's]
    #[arg(long, value_name = "MEGABYTES")]
    pub(super) rate: Option<u32>,

    /// Copy even though clients still write to a source, which can bring stale values
    #[arg(long)]
    pub(super) force: bool,

    /// Start the copy and exit
    #[arg(long)]
    pub(super) no_wait: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected 0.01 to 3600 seconds")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    if let &[byte] = text.as_bytes() { Ok(byte) } else { Err("expected one ASCII character") }
}

/// The prefix goes into a line of the text protocol, so it must not be able to end that line.
fn prefix(bytes: Vec<u8>) -> Result<Box<[u8]>, &'static str> {
    if !(1..=MAX_KEY_BYTES).contains(&bytes.len()) {
        Err("a prefix must have 1 to 250 bytes")
    } else if bytes.iter().any(|byte| b" \r\n".contains(byte)) {
        Err("a prefix cannot hold a space or a line break")
    } else if bytes == b"noreply" {
        Err("a server would take this word for the option noreply")
    } else {
        Ok(bytes.into())
    }
}

pub(super) fn render(document: Document) -> io::Result<Vec<u8>> {
    let mut command = CommandLine::command();
    let mut text = Vec::new();
    let mut complete = |shell| clap_complete::generate(shell, &mut command, "ebbctl", &mut text);
    match document {
        Document::Bash => complete(Shell::Bash),
        Document::Zsh => complete(Shell::Zsh),
        Document::Fish => complete(Shell::Fish),
        Document::Man => write_man_page(&command, &mut text)?,
    }
    Ok(text)
}

/// One page for all the commands. `Man::render` would refer to a separate page for each.
fn write_man_page(command: &clap::Command, to: &mut Vec<u8>) -> io::Result<()> {
    let page = Man::new(command.clone());
    page.render_title(to)?;
    page.render_name_section(to)?;
    page.render_synopsis_section(to)?;
    page.render_options_section(to)?;
    to.extend(b".SH COMMANDS\n");
    command.get_subcommands().try_for_each(|command| write_man_command("ebbctl", command, to))?;
    to.extend(format!(".SH \"EXIT STATUS\"\n{AFTER_HELP}\n").as_bytes());
    to.extend(b".SH \"SEE ALSO\"\n.BR ebbcache (1)\n");
    Ok(())
}

fn write_man_command(parent: &str, command: &clap::Command, to: &mut Vec<u8>) -> io::Result<()> {
    let name = format!("{parent} {}", command.get_name());
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|each| write_man_command(&name, each, to));
    }
    let about = command.get_about().map(ToString::to_string).unwrap_or_default();
    to.extend(format!(".SS \"{name}\"\n{about}\n").replace('-', "\\-").as_bytes());
    let mut options = Vec::new();
    Man::new(command.clone().disable_help_flag(true)).render_options_section(&mut options)?;
    // Only the entries are wanted, without the preamble and the heading before the first.
    to.extend(memchr::memmem::find(&options, b".TP\n").map_or(&[][..], |start| &options[start..]));
    Ok(())
}
