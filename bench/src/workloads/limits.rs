//! Clients that stall, and requests far above the usual size.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use socket2::{Domain, Socket, Type};

use crate::bench::{Bench, Who};
use crate::connection::{Connection, Tally};
use crate::data::{self, FRESH_IDS, Item, LARGEST_VALUE};
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Contender, Launch, Server};
use crate::wire::Pipeline;

const STALLED_CLIENTS: u64 = 500;
const LARGE_ITEMS: u64 = 45;

/// The bytes that the client with this number sends before it stalls.
type Stall = fn(u64) -> Vec<u8>;

struct Stalled {
    peak_mib: f64,
    /// For a small value and for a large one.
    newcomers: [Result<Duration>; 2],
}

/// pogocache is left out: it states no bound on its buffers, and the readers ask for 90 GB.
pub fn stall(bench: &Bench, report: &mut Report) {
    let stalls: [(_, Stall); _] = [("uploads", most_of_an_upload), ("readers", huge_get)];
    for (name, stall) in stalls {
        let runs = bench.in_turn(Who::AllButPogocache, |contender| run_stall(contender, stall));
        let peak = runs.map(|run| run.peak_mib);
        report.row(&format!("{name}: peak resident"), Unit::MIB, peak, &[at_most(104.0)]);
        for (nth, size, most_ms) in [(0, "", 1000.0), (1, " of 1 MB", 3000.0)] {
            let wait = runs.try_map(|run| match &run.newcomers[nth] {
                Ok(wait) => Ok(wait.as_secs_f64() * 1000.0),
                Err(error) => Err(anyhow!("{error:#}")),
            });
            let figure = format!("{name}: a new client's set and get{size}");
            report.row(&figure, Unit::Of("ms"), wait, &[at_most(most_ms)]);
        }
    }
}

/// Each client sends half of a value, pauses as for a garbage collection, and sends the rest.
pub fn hiccup(bench: &Bench, report: &mut Report) {
    for (memory_mib, clients) in [(8192, 18), (512, 200)] {
        let runs = bench.in_turn(Who::AllButPogocache, |contender| {
            let server = contender.start(Launch::memory(memory_mib))?;
            let address = server.address;
            let upload = move |id| {
                let mut pipeline = Pipeline::default();
                pipeline.set(Item::new(id, LARGEST_VALUE));
                let (start, rest) = pipeline.unsent.split_at(pipeline.unsent.len() / 2);
                let (mut socket, mut reply) = (TcpStream::connect(address)?, [0; 6]);
                socket.set_read_timeout(Some(Duration::from_secs(60)))?;
                socket.write_all(start)?;
                sleep(Duration::from_secs(3));
                socket.write_all(rest)?;
                socket.read_exact(&mut reply).map(|()| &reply == b"STORED")
            };
            let uploads: Vec<_> =
                (0..clients).map(|id| thread::spawn(move || upload(id))).collect();
            let outcomes = uploads.into_iter().map(|upload| upload.join());
            let stored = outcomes.filter(|outcome| matches!(outcome, Ok(Ok(true)))).count();
            Ok(stored as f64 / clients as f64)
        });
        let figure = format!("{clients} uploads of 1 MB at `-m {memory_mib}`: stored");
        report.row(&figure, Unit::Percent, runs.map(|&share| share), &[at_least(1.0)]);
    }
}

fn most_of_an_upload(client: u64) -> Vec<u8> {
    let mut pipeline = Pipeline::default();
    pipeline.set(Item::new(LARGE_ITEMS + client, LARGEST_VALUE));
    pipeline.unsent.truncate(LARGEST_VALUE as usize * 9 / 10);
    pipeline.unsent
}

fn huge_get(client: u64) -> Vec<u8> {
    let mut pipeline = Pipeline::default();
    pipeline.get((client..client + 180).map(|id| Item::new(id % LARGE_ITEMS, LARGEST_VALUE)));
    pipeline.unsent
}

fn run_stall(contender: &Contender, stall: Stall) -> Result<Stalled> {
    let server = contender.start(Launch::memory(64))?;
    let mut connection = server.connect()?;
    connection.store_all(data::items(0..LARGE_ITEMS, LARGEST_VALUE))?;
    // The cache is full, so that whatever the stalled clients hold comes on top of it.
    let filler = data::count_filling(0.4, 64, 100);
    connection.store_all(data::items(FRESH_IDS..FRESH_IDS + filler, 100))?;
    connection.store_all(data::items(0..LARGE_ITEMS, LARGEST_VALUE))?;

    let watch = |pause| {
        sleep(pause);
        ensure!(server.process.peak_resident_mib()? < 1024.0, "stopped above 1 GiB resident");
        Ok(())
    };
    let mut sockets = Vec::new();
    for client in 0..STALLED_CLIENTS {
        sockets.push(send_and_stall(&server, &stall(client))?);
        watch(Duration::from_millis(1))?;
    }
    let newcomers = [100, LARGEST_VALUE].map(|bytes| serve_newcomer(&server, bytes));
    (0..100).try_for_each(|_| watch(Duration::from_millis(10)))?;
    Ok(Stalled { peak_mib: server.process.peak_resident_mib()?, newcomers })
}

fn send_and_stall(server: &Server, request: &[u8]) -> Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    // With loopback's 64 kB segments, the kernel would buffer megabytes for each client.
    socket.set_tcp_mss(1460)?;
    socket.set_write_timeout(Some(Duration::from_millis(50)))?;
    socket.connect(&server.address.into())?;
    let mut socket = TcpStream::from(socket);
    match socket.write_all(request).map_err(|error| (error.kind(), error)) {
        // A server may defend itself by not reading, or by closing.
        Ok(())
        | Err((ErrorKind::WouldBlock | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset, _)) => {
            Ok(socket)
        }
        Err((_, error)) => Err(error.into()),
    }
}

fn serve_newcomer(server: &Server, value_bytes: u32) -> Result<Duration> {
    let item = Item::new(u64::MAX, value_bytes);
    let start = Instant::now();
    let mut connection = server.connect()?;
    ensure!(connection.store_all([item])?.stored == 1, "the set was refused");
    ensure!(connection.fetch_all([item])?.hits == 1, "the get missed");
    Ok(start.elapsed())
}

/// Makes one request of the given size.
type Request = fn(&mut Connection, u32) -> Result<()>;

const SMALL_VALUE_BYTES: u32 = 10;
const WIDEST_GET: u32 = 100_000;

pub fn linear(bench: &Bench, report: &mut Report) {
    let requests: [(_, Request, u32, usize); _] = [
        ("get of 100,000 keys over 10,000", wide_get, WIDEST_GET / 10, 5),
        ("set and get of 1 MB over 100 kB", set_and_get, LARGEST_VALUE / 10, 50),
        ("get of 500 keys over 50, a byte at a time", dripped_get, 50, 1),
    ];
    for (name, request, usual, repeats) in requests {
        let prepare = |contender: &Contender| {
            let server = contender.start(Launch::one_core(256))?;
            let mut connection = server.connect()?;
            connection.store_all(data::items(0..WIDEST_GET.into(), SMALL_VALUE_BYTES))?;
            Ok((server, connection))
        };
        let rounds = bench.alternate(Who::Own, bench.rounds, prepare, |(server, connection)| {
            let mut cpu_time = |size| {
                let before = server.process.cpu_time()?;
                (0..repeats).try_for_each(|_| request(connection, size))?;
                // Another process's clock is exact only once its threads have gone to sleep.
                sleep(Duration::from_millis(2));
                anyhow::Ok(server.process.cpu_time()? - before)
            };
            Ok(cpu_time(usual * 10)?.div_duration_f64(cpu_time(usual)?))
        });
        // Linear is 10 and quadratic 100; the rest allows for processor caches and noise.
        let growth = rounds.median(|&growth| growth);
        report.row(&format!("CPU time, {name}"), Unit::Times, growth, &[at_most(20.0)]);
    }
}

fn wide_get(connection: &mut Connection, keys: u32) -> Result<()> {
    connection.pipeline.get(data::items(0..keys.into(), SMALL_VALUE_BYTES));
    expect_hits(connection, keys)
}

fn set_and_get(connection: &mut Connection, value_bytes: u32) -> Result<()> {
    let item = Item::new(FRESH_IDS, value_bytes);
    connection.pipeline.set(item);
    connection.pipeline.get([item]);
    expect_hits(connection, 1)
}

fn dripped_get(connection: &mut Connection, keys: u32) -> Result<()> {
    connection.pipeline.get(data::items(0..keys.into(), SMALL_VALUE_BYTES));
    for byte in connection.pipeline.unsent.drain(..) {
        connection.socket.write_all(&[byte])?;
        // Lets the server read each byte by itself.
        sleep(Duration::from_micros(20));
    }
    expect_hits(connection, keys)
}

fn expect_hits(connection: &mut Connection, hits: u32) -> Result<()> {
    let mut tally = Tally::default();
    connection.exchange(|reply| tally.count(reply))?;
    ensure!(tally.hits == u64::from(hits), "{} hits of {hits}", tally.hits);
    Ok(())
}
