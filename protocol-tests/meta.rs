//! The meta commands: mg, ms, md, ma, mn and me.

use std::sync::Barrier;
use std::thread;

use crate::support::{Conversation, Server, field, noise};

#[test]
fn mg_returns_what_its_flags_ask_for_in_their_order() {
    let mut cache = Conversation::start();
    cache.expect("ms a 5 F7\r\nhello\r\n", "HD\r\n");
    cache.expect("mg a\r\n", "HD\r\n");
    cache.expect("mg a v\r\n", "VA 5\r\nhello\r\n");
    cache.expect("mg a s f t k Oxyz\r\n", "HD s5 f7 t-1 ka Oxyz\r\n");
    cache.expect("mg a Oxyz k v f\r\n", "VA 5 Oxyz ka f7\r\nhello\r\n");
}

#[test]
fn a_miss_echoes_only_the_key_and_opaque() {
    Conversation::start().expect("mg a s v t k c Oxyz\r\n", "EN ka Oxyz\r\n");
}

#[test]
fn meta_and_text_commands_share_items_and_cas_tokens() {
    let mut cache = Conversation::start();
    let [token] = cache.expect_numbers("ms a 2 F9 T500 c\r\nhi\r\n", "HD c#");
    cache.expect("gets a\r\n", format!("VALUE a 9 2 {token}\r\nhi\r\nEND\r\n"));
    cache.expect_ttl("a", 500);
    cache.set("big", noise(400_000));
    cache.expect("mg big v\r\n", [b"VA 400000\r\n", &noise(400_000)[..], b"\r\n"].concat());
}

#[test]
fn h_tells_whether_the_item_was_fetched_before_and_u_is_not_a_fetch() {
    let mut cache = Conversation::start();
    cache.set("a", "x");
    cache.expect("mg a h u\r\n", "HD h0\r\n");
    cache.expect("mg a h\r\n", "HD h0\r\n");
    cache.expect("mg a h\r\n", "HD h1\r\n");
    cache.set("a", "y");
    cache.expect("mg a h\r\n", "HD h0\r\n");
}

#[test]
fn l_gives_the_seconds_since_the_last_access() {
    let mut cache = Conversation::start();
    cache.set("a", "x");
    cache.advance_seconds(300);
    let [idle] = cache.expect_numbers("mg a l\r\n", "HD l#");
    assert!((270..360).contains(&idle), "idle for {idle} s");
    let [idle] = cache.expect_numbers("mg a l\r\n", "HD l#");
    assert!(idle < 60, "idle for {idle} s just after a fetch");
}

#[test]
fn mg_with_t_moves_the_deadline() {
    let mut cache = Conversation::start();
    cache.set("a", "x");
    let [left] = cache.expect_numbers("mg a T100 t\r\n", "HD t#");
    assert!((99..=100).contains(&left), "{left} s left");
    cache.advance_seconds(100);
    cache.expect("mg a\r\n", "EN\r\n");
}

#[test]
fn mg_with_a_current_cas_token_leaves_out_the_value() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 E50\r\nx\r\n", "HD\r\n");
    cache.expect("mg a v C50\r\n", "HD\r\n");
    cache.expect("mg a v C49\r\n", "VA 1\r\nx\r\n");
}

#[test]
fn proxy_hints_are_ignored() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 Proute Lpath\r\nx\r\n", "HD\r\n");
    cache.expect("mg a Proute Lpath s\r\n", "HD s1\r\n");
}

#[test]
fn b_takes_and_returns_keys_in_base64() {
    let mut cache = Conversation::start();
    // The key is a space, a line feed and a zero byte.
    cache.expect("ms IAoA 1 b k\r\n5\r\n", "HD kIAoA b\r\n");
    cache.expect("mg IAoA b k v\r\n", "VA 1 kIAoA b\r\n5\r\n");
    cache.expect("mg IAoA\r\n", "EN\r\n");
    cache.expect("ma IAoA b k v\r\n", "VA 1 kIAoA b\r\n6\r\n");
    cache.expect("md IAoA b k\r\n", "HD kIAoA b\r\n");
    cache.expect("mg IAoA b k\r\n", "EN kIAoA b\r\n");
    cache.set("foo", "x");
    cache.expect("mg Zm9v b v\r\n", "VA 1\r\nx\r\n");
}

#[test]
fn q_hides_the_usual_outcome_and_no_other() {
    let mut cache = Conversation::start();
    cache.expect_silence("mg a v q\r\nms a 1 q\r\n1\r\nma a q\r\n");
    cache.expect("mg a v q\r\n", "VA 1\r\n2\r\n");
    cache.expect("ms a 1 ME q\r\nx\r\n", "NS\r\n");
    cache.expect("ms a 1 C1 q\r\nx\r\n", "EX\r\n");
    cache.expect("mg a q !\r\n", "CLIENT_ERROR invalid flag\r\n");
    cache.expect_silence("md a q\r\n");
    cache.expect("md a q\r\n", "NF\r\n");
    cache.expect("ma a q\r\n", "NF\r\n");
}

#[test]
fn ms_modes_add_replace_append_prepend_and_set() {
    let mut cache = Conversation::start();
    for mode in ["MR", "MA", "MP"] {
        cache.expect(format!("ms a 1 {mode}\r\nx\r\n"), "NS\r\n");
    }
    cache.expect("ms a 1 ME\r\n1\r\n", "HD\r\n");
    cache.expect("ms a 1 ME k Oid\r\n2\r\n", "NS ka Oid\r\n");
    cache.expect("ms a 1 MR\r\nb\r\n", "HD\r\n");
    cache.expect("ms a 1 MA s\r\nc\r\n", "HD s2\r\n");
    cache.expect("ms a 1 MP s\r\na\r\n", "HD s3\r\n");
    cache.expect_value("a", "abc");
    cache.expect("ms a 1 MS\r\nz\r\n", "HD\r\n");
    cache.expect_value("a", "z");
}

#[test]
fn append_with_n_creates_a_missing_item_with_that_ttl() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 MA N100\r\n1\r\n", "HD\r\n");
    cache.expect("ms a 1 MP N900\r\n0\r\n", "HD\r\n");
    cache.expect_value("a", "01");
    cache.expect_ttl("a", 100);
}

#[test]
fn c_makes_ms_md_and_ma_conditional() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 C1\r\n1\r\n", "NF\r\n");
    let [old] = cache.expect_numbers("ms a 1 c\r\n1\r\n", "HD c#");
    let [new] = cache.expect_numbers(&format!("ms a 1 C{old} c\r\n2\r\n"), "HD c#");
    cache.expect(format!("ms a 1 C{old}\r\n3\r\n"), "EX\r\n");
    cache.expect(format!("ms a 1 MA C{old}\r\n3\r\n"), "EX\r\n");
    cache.expect(format!("ma a C{old}\r\n"), "EX\r\n");
    cache.expect(format!("md a C{old}\r\n"), "EX\r\n");
    cache.expect_value("a", "2");
    let [newest] = cache.expect_numbers(&format!("ma a C{new} c\r\n"), "HD c#");
    cache.expect(format!("md a C{newest}\r\n"), "HD\r\n");
    cache.expect_miss("a");
}

#[test]
fn e_lets_the_client_choose_the_cas_token() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 E18446744073709551615 c\r\n1\r\n", "HD c18446744073709551615\r\n");
    cache.expect("ms a 1 C18446744073709551615 E7 c\r\n2\r\n", "HD c7\r\n");
    cache.expect("ma a E8 c\r\n", "HD c8\r\n");
    cache.expect("md a I E9\r\n", "HD\r\n");
    cache.expect("mg a c\r\n", "HD c9 X W\r\n");
    cache.expect("mg lease N100 E10 c\r\n", "HD c10 W\r\n");
}

#[test]
fn n_gives_the_first_miss_a_lease_until_the_value_is_stored() {
    let mut cache = Conversation::start();
    let [token] = cache.expect_numbers("mg a N100 c\r\n", "HD c# W");
    cache.expect("mg a N100 v\r\n", "VA 0 Z\r\n\r\n");
    cache.expect(format!("ms a 2 C{token}\r\nhi\r\n"), "HD\r\n");
    cache.expect("mg a N100 v t\r\n", "VA 2 t-1\r\nhi\r\n");
}

#[test]
fn an_abandoned_lease_is_offered_again_when_it_expires() {
    let mut cache = Conversation::start();
    cache.expect("mg a N100\r\n", "HD W\r\n");
    cache.advance_seconds(100);
    cache.expect("mg a N100\r\n", "HD W\r\n");
}

#[test]
fn r_gives_one_client_an_early_recache() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 T1000\r\nx\r\nms lasting 1\r\nx\r\n", "HD\r\nHD\r\n");
    cache.expect("mg a R100\r\n", "HD\r\n");
    cache.advance_seconds(920);
    cache.expect("mg a R100 v\r\n", "VA 1 W\r\nx\r\n");
    cache.expect("mg a R100 v\r\n", "VA 1 Z\r\nx\r\n");
    cache.expect("mg lasting R100\r\n", "HD\r\n");
}

#[test]
fn an_invalidated_item_is_served_stale_while_one_client_revalidates() {
    let mut cache = Conversation::start();
    let [old] = cache.expect_numbers("ms a 3 c\r\nold\r\n", "HD c#");
    cache.expect("md a I T100\r\n", "HD\r\n");
    let [new, left] = cache.expect_numbers("mg a c t\r\n", "HD c# t# X W");
    assert!(new > old && left <= 100);
    cache.expect("mg a v\r\n", "VA 3 Z X\r\nold\r\n");
    cache.expect(format!("ms a 3 C{old}\r\nbad\r\n"), "EX\r\n");
    cache.expect(format!("ms a 3 C{new}\r\nnew\r\n"), "HD\r\n");
    cache.expect("mg a v\r\n", "VA 3\r\nnew\r\n");
}

#[test]
fn ms_with_i_and_an_older_token_stores_the_value_as_stale() {
    let mut cache = Conversation::start();
    cache.expect("ms a 1 E50\r\n1\r\n", "HD\r\n");
    cache.expect("ms a 1 I C51\r\n2\r\n", "EX\r\n");
    cache.expect("ms a 1 I C49\r\n3\r\n", "HD\r\n");
    cache.expect("mg a v\r\n", "VA 1 X W\r\n3\r\n");
}

#[test]
fn of_many_clients_that_ask_together_exactly_one_wins_the_lease() {
    const CLIENTS: usize = 16;
    const KEYS: usize = 100;
    let server = Server::start("-t 4");
    let mut setup = server.connect();
    setup.fill_with_ttl("ageing", 0..KEYS, 1, 500);
    setup.fill("stale", 0..KEYS, 1);
    setup.expect_silence((0..KEYS).map(|n| format!("md stale{n} I q\r\n")).collect::<String>());

    for (prefix, flag) in [("missing", "N500"), ("ageing", "R900"), ("stale", "")] {
        let requests: String = (0..KEYS).map(|n| format!("mg {prefix}{n} {flag}\r\n")).collect();
        let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.connect()).collect();
        let start = Barrier::new(CLIENTS);
        thread::scope(|scope| {
            for client in &mut clients {
                scope.spawn(|| {
                    start.wait();
                    client.send(&requests);
                });
            }
        });
        for key in 0..KEYS {
            let replies: Vec<_> = clients.iter_mut().map(|client| client.read_line()).collect();
            let with = |flag| replies.iter().filter(|reply| reply.contains(flag)).count();
            assert_eq!((with(" W"), with(" Z")), (1, CLIENTS - 1), "{prefix}{key}: {replies:?}");
        }
    }
}

#[test]
fn md_deletes_and_with_x_only_empties() {
    let mut cache = Conversation::start();
    cache.set("a", "value");
    cache.expect("md a x\r\n", "HD\r\n");
    cache.expect("mg a v\r\n", "VA 0\r\n\r\n");
    cache.expect("md a k Oid\r\n", "HD ka Oid\r\n");
    cache.expect("md a k Oid\r\n", "NF ka Oid\r\n");
}

#[test]
fn ma_counts_up_and_down_in_every_spelling() {
    let mut cache = Conversation::start();
    cache.expect("ma n k Oid\r\n", "NF kn Oid\r\n");
    cache.set("n", "10");
    cache.expect("ma n\r\n", "HD\r\n");
    cache.expect("ma n MI D9 v\r\n", "VA 2\r\n20\r\n");
    cache.expect("ma n M+ v t\r\n", "VA 2 t-1\r\n21\r\n");
    cache.expect("ma n MD D12 v\r\n", "VA 1\r\n9\r\n");
    cache.expect("ma n M- D100 v\r\n", "VA 1\r\n0\r\n");
    cache.expect("ma n T300\r\n", "HD\r\n");
    cache.expect_ttl("n", 300);
}

#[test]
fn ma_with_n_creates_the_counter_at_its_initial_value() {
    let mut cache = Conversation::start();
    cache.expect("ma zero N0 v\r\n", "VA 1\r\n0\r\n");
    cache.expect("ma n N100 J40 D2 v\r\n", "VA 2\r\n40\r\n");
    cache.expect("ma n N900 J40 D2 v\r\n", "VA 2\r\n42\r\n");
    cache.expect_ttl("n", 100);
}

#[test]
fn me_describes_an_item_without_fetching_it() {
    let mut cache = Conversation::start();
    cache.expect("me a\r\n", "EN\r\n");
    cache.expect("ms a 100 E77\r\n".to_owned() + &"x".repeat(100) + "\r\n", "HD\r\n");
    for _ in 0..2 {
        let line = cache.ask("me a\r\n");
        assert!(line.starts_with("ME a exp=-1 la="), "{line}");
        assert_eq!((field(&line, "cas"), field(&line, "fetch")), ("77", "no"));
        assert!((1..64).contains(&field(&line, "cls").parse::<u32>().unwrap()), "{line}");
        assert!((101..200).contains(&field(&line, "size").parse::<u32>().unwrap()), "{line}");
    }
    cache.expect("mg a\r\n", "HD\r\n");
    assert_eq!(field(&cache.ask("me a\r\n"), "fetch"), "yes");
}

#[test]
fn a_bad_meta_command_is_named_and_changes_nothing() {
    let mut cache = Conversation::start();
    cache.set("a", "x");
    let long_opaque = format!("mg a O{}", "x".repeat(40));
    for (request, error) in [
        ("mg a Y", "invalid flag"),
        ("mg a v v", "duplicate flag"),
        ("mg a Tsoon", "bad token in command line format"),
        ("mg ! b", "error decoding key"),
        (&long_opaque, "opaque token too long"),
        ("md a Cx", "bad token in command line format"),
        ("ma a", "cannot increment or decrement non-numeric value"),
        ("ma a Dx", "invalid or duplicate flag"),
        ("ma a MX", "invalid mode for ma M token"),
        ("ms a 9 MX\r\nflush_all", "invalid mode for ms M token"),
        ("ms a 9 Y\r\nflush_all", "invalid flag"),
        ("ms a 9 Fx\r\nflush_all", "bad command line format"),
    ] {
        cache.expect(format!("{request}\r\n"), format!("CLIENT_ERROR {error}\r\n"));
    }
    for request in ["mg", "md", "ma", "ms a", "ms a x"] {
        cache.expect(format!("{request}\r\n"), "CLIENT_ERROR bad command line format\r\n");
    }
    cache.expect("mx a\r\n", "ERROR\r\n");
    cache.expect_value("a", "x");
}

#[test]
fn a_counter_that_gets_longer_is_no_longer_stale() {
    let mut cache = Conversation::start();
    cache.expect("ms n 1\r\n8\r\nmd n I\r\n", "HD\r\nHD\r\n");
    cache.expect("ma n\r\nmg n v\r\n", "HD\r\nVA 1 X W\r\n9\r\n");
    cache.expect("ma n\r\nmg n h v\r\n", "HD\r\nVA 2 h0\r\n10\r\n");
}

#[test]
fn a_chosen_token_applies_to_dead_and_invalidated_items() {
    let mut cache = Conversation::start();
    cache.expect("ms gone 1 T-1 E7 c\r\nx\r\n", "HD c7\r\n");
    cache.expect("ms a 1\r\nx\r\nmg a\r\nmd a I E9\r\n", "HD\r\nHD\r\nHD\r\n");
    cache.expect("mg a c h\r\n", "HD c9 h1 X W\r\n");
}

#[test]
fn a_new_servers_tokens_fit_in_32_bits() {
    let reply = Conversation::start().ask("ms a 1 c\r\nx\r\n");
    assert!(reply["HD c".len()..].parse::<u32>().is_ok(), "{reply}");
}
