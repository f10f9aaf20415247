//! The log. Lines wait in a bounded queue for one writer thread. If stderr is full or closed, lines
//! are dropped and no worker blocks.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{env, mem, thread};

use anyhow::Context;
use env_logger::Target;
use log::{LevelFilter, Log, Metadata, Record};
use parking_lot::{Condvar, Mutex};

use crate::config::kept_files;

const QUEUE_BYTES: usize = 512 << 10;
const FLUSH_WAIT: Duration = Duration::from_secs(1);

static LOGGER: OnceLock<Logger> = OnceLock::new();
static IS_IN_FILE: AtomicBool = AtomicBool::new(false);

/// Installs the log and starts its thread, so it must come after any fork.
///
/// As with Debian's memcached, `file` replaces stderr unless stderr is systemd's journal, and a
/// file that cannot be opened does not stop the server.
pub(crate) fn start(verbosity: u32, file: Option<&Path>) -> anyhow::Result<()> {
    let file = file.filter(|_| !is_stderr_the_journal());
    let opened = file
        .map(|path| kept_files::open(path, File::options().append(true).create(true).mode(0o640)));
    let (queue, failure) = match opened.transpose() {
        Ok(Some(opened)) => {
            IS_IN_FILE.store(true, Relaxed);
            (LogQueue::start(opened), None)
        }
        other => (LogQueue::start(io::stderr()), other.err()),
    };
    let queue = queue.context("cannot start the log's thread")?;
    log::set_logger(LOGGER.get_or_init(|| Logger::new(queue)))?;
    set_verbosity(verbosity);
    if let Some((path, error)) = file.zip(failure) {
        log::warn!("cannot write the logfile {}: {error}", path.display());
    }
    Ok(())
}

/// Compares stderr's device and inode with `JOURNAL_STREAM`. The variable's presence is not enough,
/// because a process with a redirected stderr inherits it too.
fn is_stderr_the_journal() -> bool {
    let own =
        nix::sys::stat::fstat(io::stderr()).map(|own| format!("{}:{}", own.st_dev, own.st_ino));
    env::var("JOURNAL_STREAM").is_ok_and(|journal| own == Ok(journal))
}

/// Copies a fatal message to the logfile, if there is one. The caller writes the message to stderr.
pub(crate) fn copy_to_file(message: &dyn Display) {
    if IS_IN_FILE.load(Relaxed) {
        log::error!("{message:#}");
    }
}

/// Sets the log level, for `-v` and the `verbosity` command.
pub(crate) fn set_verbosity(verbosity: u32) {
    log::set_max_level(match verbosity {
        0 => LevelFilter::Info,
        1 => LevelFilter::Debug,
        _ => LevelFilter::Trace,
    });
}

/// Says why the process is about to exit, whether or not the log has started.
pub(crate) fn report_fatal(error: &anyhow::Error) {
    if LOGGER.get().is_some() && !IS_IN_FILE.load(Relaxed) {
        log::error!("{error:#}");
    } else {
        copy_to_file(error);
        // If stderr is closed, only the exit code reports the failure.
        let _ = writeln!(io::stderr(), "error: {error:#}");
    }
}

struct Logger {
    formatter: env_logger::Logger,
    queue: Arc<LogQueue>,
}

impl Logger {
    fn new(queue: Arc<LogQueue>) -> Self {
        let formatter = env_logger::Builder::new()
            .filter_level(LevelFilter::Warn)
            .filter_module(env!("CARGO_CRATE_NAME"), LevelFilter::Trace)
            .format(|line, record| {
                let message = escape_controls(&record.args().to_string());
                writeln!(line, "{} {:<5} {message}", line.timestamp_millis(), record.level())
            })
            .target(Target::Pipe(Box::new(QueueWriter(Arc::clone(&queue)))))
            .build();
        Self { formatter, queue }
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.formatter.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        self.formatter.log(record);
    }

    fn flush(&self) {
        self.queue.wait_until_written(FLUSH_WAIT);
    }
}

/// Escapes control characters, so that a client's text cannot forge a log line or send terminal
/// escape codes.
fn escape_controls(message: &str) -> String {
    let mut escaped = String::with_capacity(message.len());
    for character in message.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Lets the formatter write to the queue. Each write is one whole line.
struct QueueWriter(Arc<LogQueue>);

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct LogQueue {
    state: Mutex<LogQueueState>,
    filled: Condvar,
    written: Condvar,
}

#[derive(Default)]
struct LogQueueState {
    lines: Vec<u8>,
    dropped_lines: usize,
    writing: bool,
}

impl LogQueue {
    fn start(sink: impl Write + Send + 'static) -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let outlet = Arc::clone(&queue);
        thread::Builder::new().name("log".into()).spawn(move || outlet.write_forever(sink))?;
        Ok(queue)
    }

    fn push(&self, line: &[u8]) {
        let mut state = self.state.lock();
        if state.lines.len() + line.len() <= QUEUE_BYTES {
            state.lines.extend_from_slice(line);
            self.filled.notify_one();
        } else {
            state.dropped_lines += 1;
        }
    }

    fn write_forever(&self, mut sink: impl Write) {
        let mut state = self.state.lock();
        loop {
            self.filled.wait_while(&mut state, |state| state.lines.is_empty());
            let (lines, dropped) =
                (mem::take(&mut state.lines), mem::take(&mut state.dropped_lines));
            state.writing = true;
            drop(state);
            let unreported = write_batch(&mut sink, &lines, dropped);
            state = self.state.lock();
            state.dropped_lines += unreported;
            state.writing = false;
            self.written.notify_all();
        }
    }

    fn wait_until_written(&self, patience: Duration) {
        let busy = |state: &mut LogQueueState| state.writing || !state.lines.is_empty();
        self.written.wait_while_for(&mut self.state.lock(), busy, patience);
    }
}

/// Writes the lines, and then a notice of any dropped lines. Returns the number of dropped lines
/// that are still unreported.
fn write_batch(sink: &mut impl Write, lines: &[u8], dropped: usize) -> usize {
    if sink.write_all(lines).is_err() {
        return dropped + memchr::memchr_iter(b'\n', lines).count();
    }
    if dropped == 0 {
        return 0;
    }
    let notice = format!("{dropped} log lines were dropped because stderr did not take them\n");
    sink.write_all(notice.as_bytes()).map_or(dropped, |()| 0)
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use log::Level;

    use super::*;

    const LINE: &[u8] = b"a line of the log that is long enough to fill a pipe soon\n";

    #[test]
    fn a_full_pipe_costs_lines_and_every_lost_line_is_counted() {
        const LINES: usize = 4 * QUEUE_BYTES / LINE.len();
        let (reader, writer) = io::pipe().unwrap();
        let queue = LogQueue::start(writer).unwrap();
        (0..LINES).for_each(|_| queue.push(LINE));
        queue.wait_until_written(Duration::from_millis(10));

        let mut output = BufReader::new(reader).lines();
        let (mut seen, mut dropped) = (0, 0);
        while seen + dropped < LINES {
            match output.next().unwrap().unwrap().split_once(" log lines were dropped") {
                Some((count, _)) => dropped += count.parse::<usize>().unwrap(),
                None => seen += 1,
            }
        }
        assert!(dropped > 0);
        assert_eq!(seen + dropped, LINES);
    }

    #[test]
    fn a_sink_that_fails_is_survived() {
        let queue = LogQueue::start(io::Cursor::new([0; 0])).unwrap();
        for lost in 1..=3 {
            queue.push(LINE);
            queue.wait_until_written(Duration::from_secs(60));
            assert_eq!(queue.state.lock().dropped_lines, lost);
        }
    }

    #[test]
    fn a_message_stays_on_one_line() {
        let logger = Logger::new(Arc::default());
        let message = format_args!("key=é\r\nforged\x1b[2J");
        logger.log(&Record::builder().level(Level::Warn).args(message).build());
        let line = String::from_utf8(logger.queue.state.lock().lines.clone()).unwrap();
        assert!(line.ends_with("Z WARN  key=é\\r\\nforged\\u{1b}[2J\n"), "{line}");
    }
}
