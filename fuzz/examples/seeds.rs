//! Writes each target's first inputs and its dictionary under `corpus/`.

use std::fs;
use std::path::Path;

use ebbcache::internals::{self, Encoder};
use ebbcache_fuzz::compressed_value::{DICTIONARY, HAS_DICTIONARY, HAS_OWN_DICTIONARY};
use ebbcache_fuzz::restart_file::{IS_ON_RAM_DISK, IS_SEALED, KINDS_OF_SERVER};
use ebbcache_fuzz::{
    NEEDS_LOGIN, PIECES_MEET_FLASH, REPEAT, RUN, WHOLE_MEETS_FLASH, flash_file, saved_other_ways,
    segment_start,
};

const TEXT: &[&str] = &[
    "set a 5 100 2\r\n10\r\n",
    "add b 0 0 1 noreply\r\nx\r\n",
    "replace a 0 -1 1\r\nx\r\n",
    "append a 0 0 1\r\n1\r\n",
    "prepend a 0 0 1\r\n2\r\n",
    "cas a 0 1800000100 1 7\r\nx\r\n",
    "get a b\r\n",
    "gets a\r\n",
    "gat 10 a\r\n",
    "gats 2592001 a b\r\n",
    "touch a 0\r\n",
    "incr a 18446744073709551615\r\n",
    "decr a 3\r\n",
    "delete a 0\r\n",
    "flush_all 5\r\n",
    "flush_prefix a\r\n",
    "delete a*\r\nmd b* q\r\n",
    "ms a 1 T5 F1 E7 I C3 MA N9 c k Oxy\r\n1\r\n",
    "mg a v t f s h l c k u N30 R20 T9\r\n",
    "mg YQ== b k v q\r\n",
    "md a I T3 x q\r\n",
    "ma a N0 J4 D2 MD v t c\r\n",
    "me a\r\n",
    "mn\r\n",
    "stats\r\n",
    "stats items\r\nstats slabs\r\nstats sizes\r\nstats settings\r\nstats conns\r\n",
    "stats detail on\r\nget p:a\r\nstats detail dump\r\nstats reset\r\n",
    "stats cachedump 1 10\r\n",
    "set p:q:a 0 0 1\r\nx\r\nstats keyspace p%3A\r\n",
    "lru_crawler metadump all\r\nlru_crawler mgdump 1,2\r\n",
    "slabs automove 1\r\nlru tune 1 2 0.1 0.2\r\nlru_crawler crawl 1\r\n",
    "cache_memlimit 8\r\nverbosity 1\r\nversion\r\nrefresh_certs\r\n",
    "watch fetchers mutations evictions deletions\r\n",
    "warm peer 1\r\nwarm copy 5 force\r\nwarm stop\r\n",
    "shutdown graceful\r\n",
    "quit\r\n",
];
const REPLIES: &[&str] = &[
    "VA 2 f7 t-1 O12 X W Z\r\nhi\r\n",
    "HD\r\nEN\r\nNF\r\nNS\r\nMN\r\nOK\r\n",
    "STAT cmd_set 5\r\nSTAT version 1.6\r\nEND\r\n",
    "ERROR\r\nCLIENT_ERROR unauthenticated\r\nSERVER_ERROR out of memory\r\n",
    "key=a%20b exp=-1 la=1 cas=2 fetch=no cls=3 size=70 \nkey=c exp=1800000000\n",
];
const LOGIN: &str = "set u 0 0 11\r\nuser secret\r\n";
const CONFIGURATIONS: &[&str] = &[
    "# A comment\n-d\nlogfile /var/log/cache.log\n\n-m 64 # megabytes\n-p 11211\n-u cache\n",
    "-l 127.0.0.1\n-l [::1]:11212,proto[binary]:tag[a]:*:-1\n-P run/pid\n-U 0\n",
    "-s 'a socket' -a 0770\n-c 10,000\n-t 4.0\n-R 20x\n-b 1e3\n-vv\n",
    "-m 1.5GiB -I 2m -M -C -L -k -r\n-f 1.25 -n 48\n--max-items=1_000\n",
    "-A -F -X -W\n-D :\n--verbose=2\n-e \"a \\\"file\\\"\"\n",
    "-Y passwords\n-B ascii\n",
    "-S\n--protocol binary\n",
    "-o modern,idle_timeout=60s,no_maxconns_fast,track_sizes,watcher_logbuf_size=1m\n",
    "-Z -l notls:127.0.0.1:1,mtls:127.0.0.1:2\n-o ssl_chain_cert=a,ssl_key=b,ssl_ca_cert=c\n",
    "-o ssl_keyformat=2,ssl_verify_mode=1,ssl_min_version=3,ssl_ciphers='ALL -aNULL'\n",
    "--keep '^session:\\#[0-9]+$' --keep-share 20\n--trace-keys ^a\n--eviction hits --preserve 2\n",
    "--low-watermark 1 --high-watermark 2.5\n--sweep-batch 100\n--no-sizing\n",
    "--flash file:1g --flash-buffered\n-o ext_path=other:64m,ext_item_size=512,ext_threads=2\n",
    "--http 127.0.0.1:9150\n--stall-timeout 0.5\n--transfer-budget 8m\n",
    "\"-m 128 -I 4m\" stray -- –S\n",
    "-m ${MEMORY} `id`\n",
    "--config other\n--check\n",
];
/// The target puts a secret in the place of each `$`.
const PASSWORDS: &[&str] = &[
    "ann:$\nbob:two words\n",
    "ann@realm:$:a comment\r\nann@a@b::$\r\n",
    "# A note\n#ann:$\n  # note: $\n\nbob:sésame",
    "ann:$\n$\n:$\n$:\nbob: $\nb\0b:$\n",
];
const NUMBERS: &str = "0 -1 250 251 8192 16384 65536 2147483647 4294967296 9223372036854775808";

/// `unit`, and then `times` squared more of it.
fn repeated(unit: &[u8], times: u8) -> Vec<u8> {
    [unit, REPEAT, &[times, unit.len() as u8]].concat()
}

/// Each request on its own, and in a pipeline behind a read that has to wait for flash.
fn flash_seeds(read: &[u8], requests: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let both = |request: &Vec<u8>| {
        [
            [&[PIECES_MEET_FLASH], &request[..]].concat(),
            [&[WHOLE_MEETS_FLASH], read, request].concat(),
        ]
    };
    requests.iter().flat_map(both).collect()
}

fn text_seeds() -> Vec<Vec<u8>> {
    let long = [
        [b"get".as_slice(), &repeated(b" a", 70), b"\r\n"].concat(),
        [b"set a 0 0 16901\r\n".as_slice(), &repeated(b"v", 130), b"\r\nget a\r\n"].concat(),
    ];
    let requests = TEXT.iter().map(|request| request.as_bytes().into()).chain(long);
    let mut seeds: Vec<_> =
        requests.map(|request: Vec<u8>| [b"\0", TEXT[0].as_bytes(), &request].concat()).collect();
    seeds.push([&[NEEDS_LOGIN], LOGIN.as_bytes(), b"get a\r\n"].concat());
    let requests: Vec<_> = TEXT.iter().map(|request| request.as_bytes().into()).collect();
    seeds.extend(flash_seeds(b"get b\r\n", &requests));
    seeds
}

/// `value` may stand for a longer one of `value_bytes`.
fn packet(opcode: u8, extras: &[u8], key: &[u8], value: &[u8], value_bytes: usize) -> Vec<u8> {
    let body_bytes = (extras.len() + key.len() + value_bytes) as u32;
    let start = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    [&start, body_bytes.to_be_bytes().as_slice(), &[0; 12], extras, key, value].concat()
}

fn packets() -> Vec<Vec<u8>> {
    let shaped = |opcode| match opcode {
        0x01..=0x03 | 0x11..=0x13 => packet(opcode, &[0; 8], b"a", b"10", 2),
        0x05 | 0x06 | 0x15 | 0x16 => packet(opcode, &[0; 20], b"a", b"", 0),
        0x0e | 0x0f | 0x19 | 0x1a => packet(opcode, b"", b"a", b"1", 1),
        0x1c..=0x1e | 0x23 | 0x24 => packet(opcode, &[0, 0, 0, 9], b"a", b"", 0),
        0x07 | 0x08 | 0x0a | 0x0b | 0x10 | 0x17 | 0x18 | 0x20 => packet(opcode, b"", b"", b"", 0),
        0x21 | 0x22 => packet(opcode, b"", b"PLAIN", b"\0user\0secret", 12),
        _ => packet(opcode, b"", b"a", b"", 0),
    };
    let large = packet(0x01, &[0; 8], b"a", &repeated(b"v", 130), 16_901);
    (0..=0x24).map(shaped).chain([large, packet(0x04, b"", b"a*", b"", 0)]).collect()
}

fn binary_seeds() -> Vec<Vec<u8>> {
    let packets = packets();
    let seed =
        |style, packet: &[u8]| [&[style], packets[1].as_slice(), packet, &packets[0]].concat();
    let login = |packet: &Vec<u8>| [&[NEEDS_LOGIN], &packet[..], &packets[1]].concat();
    let plain = packets.iter().map(|packet| seed(0, packet));
    let on_flash = flash_seeds(&packet(0x00, b"", b"b", b"", 0), &packets);
    plain.chain(packets[0x20..=0x22].iter().map(login)).chain(on_flash).collect()
}

/// The start of a record, by the layout in docs/restart.md.
fn record(key: &[u8], value_bytes: u32, deadline: u64, weight: u32, marks: u8) -> Vec<u8> {
    let cas = &[7; 8][..usize::from(marks & 8)];
    let place = [RUN, segment_start(key[0].into()), 1].map(u64::to_le_bytes);
    let on_flash = [place.as_flattened(), &70_000_u32.to_le_bytes()].concat();
    let optional = &[cas, if marks & 16 == 0 { &[] } else { &on_flash }].concat();
    let numbers = [&value_bytes.to_le_bytes(), [0; 4].as_slice(), &deadline.to_le_bytes()].concat();
    [&numbers, weight.to_le_bytes().as_slice(), &[key.len() as u8, marks % 5, marks], optional, key]
        .concat()
}

fn restart_seeds() -> Vec<Vec<u8>> {
    const SOON: u64 = 1_800_000_100_000_000;
    let small = (0..16).map(|nth: u8| {
        let deadline = [0, 1, SOON][usize::from(nth % 3)];
        [record(&[b'a' + nth], 1, deadline, 1 << (nth + 5), nth), b"v".into()].concat()
    });
    let on_flash = (16..32).map(|marks| record(&[b'!' + marks], 0, 0, 0, marks));
    let small = small.chain(on_flash).collect::<Vec<_>>().concat();
    let large = |key| [record(&[key], 7 * 65_026, 0, 5000, 0), repeated(b"1234567", 255)].concat();
    let bodies = [small.clone(), [large(b'z'), small].concat(), b"kLMNO".map(large).concat()];
    let mut seeds = Vec::new();
    for (body, memory_bytes) in bodies.iter().flat_map(|body| [(body, 0), (body, u64::MAX)]) {
        let mut header = [b"\x89ebbcache\r\n\x1a\x02".as_slice(), &[0; 83]].concat();
        header[56..64].copy_from_slice(&SOON.to_le_bytes());
        header[72..80].copy_from_slice(&memory_bytes.to_le_bytes());
        let styles = (0..KINDS_OF_SERVER).flat_map(|kind| [kind, kind | IS_ON_RAM_DISK]);
        seeds.extend(
            styles
                .map(|style| style | IS_SEALED)
                .map(|style| [&[style], header.as_slice(), body].concat()),
        );
    }
    let compressed = include_bytes!("../../protocol-tests/fixtures/restart-version-3");
    seeds.extend((0..KINDS_OF_SERVER).map(|kind| [&[kind | IS_SEALED], &compressed[..]].concat()));
    seeds
}

/// Values of one frame and of two, with each kind of dictionary.
fn compressed_value_seeds() -> Vec<Vec<u8>> {
    let own = [&(DICTIONARY.bytes().len() as u16).to_le_bytes(), DICTIONARY.bytes()].concat();
    let tables = DICTIONARY.prepare();
    let mut seeds = Vec::new();
    for value in [internals::record(0, 1, 900), internals::record(0, 2, 700).repeat(100)] {
        for style in [0, HAS_DICTIONARY, HAS_OWN_DICTIONARY] {
            let mut seed = [&[style], &value.len().to_le_bytes()[..3]].concat();
            seed.extend(own.iter().filter(|_| style == HAS_OWN_DICTIONARY));
            let tables = tables.as_ref().filter(|_| style != 0);
            assert!(Encoder::default().encode(tables, value.chunks(999), value.len(), &mut seed));
            seeds.push(seed);
        }
    }
    seeds
}

/// A header for each size of segment, by the layout in docs/flash.md.
fn flash_file_seeds() -> Vec<Vec<u8>> {
    let header = |bits| {
        let fields = [RUN, 1_u64 << bits].map(u64::to_le_bytes);
        [b"\xff", flash_file::MAGIC, &1_u32.to_le_bytes(), fields.as_flattened(), &[0; 4]].concat()
    };
    (0..u64::BITS).map(header).collect()
}

/// Each text as it is, with each byte-order mark, and joined to a file in another encoding.
fn text_file_seeds(texts: &[&str]) -> Vec<Vec<u8>> {
    let each_way = |text: &&str| {
        let saved = saved_other_ways(text);
        let joined = saved.concat();
        saved.into_iter().chain([joined, text.as_bytes().into()])
    };
    texts.iter().flat_map(each_way).collect()
}

fn text_file_words(texts: &[&str]) -> Vec<Vec<u8>> {
    let words = texts.iter().flat_map(|text| text.split([' ', ',', '\n']));
    let words = words.filter(|word| !word.is_empty()).map(Vec::from);
    words.chain(saved_other_ways("")).chain(saved_other_ways("\n")).collect()
}

/// For the targets that read their input as a list of choices.
fn noise_seeds() -> Vec<Vec<u8>> {
    let byte = |position: u32| crc32fast::hash(&position.pow(2).to_le_bytes()) as u8;
    (0..32).map(|seed| (0..300).map(|nth| byte(seed * 300 + nth)).collect()).collect()
}

fn write(target: &str, seeds: &[Vec<u8>], words: &[Vec<u8>]) -> std::io::Result<()> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&folder)?;
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), seed)?;
    }
    let line = |word: &[u8]| {
        let escaped: String = word.iter().map(|byte| format!("\\x{byte:02x}")).collect();
        format!("\"{escaped}\"\n")
    };
    // libFuzzer takes no longer words.
    let words = words.iter().map(Vec::as_slice).filter(|word| word.len() <= 64).chain([REPEAT]);
    fs::write(folder.with_extension("dict"), words.map(line).collect::<String>())
}

fn main() -> std::io::Result<()> {
    let words = TEXT.iter().chain([&NUMBERS]).flat_map(|text| text.split_whitespace());
    let mut text: Vec<Vec<u8>> = words.chain(TEXT.iter().copied()).map(Vec::from).collect();
    text.push(b"\r\n".into());
    write("text", &text_seeds(), &text)?;
    write("meta", &noise_seeds(), &[])?;
    write("binary", &binary_seeds(), &packets())?;
    write("conversation", &noise_seeds(), &[text, packets()].concat())?;
    let flags = text_file_words(&[CONFIGURATIONS, &[NUMBERS]].concat());
    write("config_file", &text_file_seeds(CONFIGURATIONS), &flags)?;
    write("password_file", &text_file_seeds(PASSWORDS), &text_file_words(PASSWORDS))?;
    write(
        "reply",
        &REPLIES.iter().copied().map(Vec::from).collect::<Vec<_>>(),
        &text_file_words(REPLIES),
    )?;
    write("compressed_value", &compressed_value_seeds(), &[])?;
    let frames = [[&[2, 255, 0, 1][..], &[0; 63]].concat(), b"\x01\x08\x02\0\0\0ab\0".into()];
    write("handover_items", &frames, &[])?;
    write("flash_record", &noise_seeds(), &[])?;
    write("flash_file", &flash_file_seeds(), &[flash_file::MAGIC.into()])?;
    write("restart_file", &restart_seeds(), &[record(b"k", 0, 0, 2000, 0)])
}
