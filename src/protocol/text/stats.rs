//! `stats` and its arguments.

use super::dump;
use super::reply::answer;
use crate::protocol::context::Context;
use crate::protocol::output::Output;
use crate::protocol::state::Next;
use crate::stats::{one_word, shows_keys};

pub(super) fn run(context: &mut Context, arguments: &[&[u8]], output: &mut Output) -> Option<Next> {
    match arguments {
        [b"cachedump", arguments @ ..] => return dump::cachedump(context, arguments, output),
        [b"reset", ..] => {
            context.reset_stats();
            return answer(output, "RESET");
        }
        [group, ..] if shows_keys(group) && !context.service.config.commands.dump => {
            return answer(output, &format!("CLIENT_ERROR stats {} not allowed", one_word(group)));
        }
        [b"detail", switch @ (b"on" | b"off"), ..] => {
            context.service.prefixes.switch(*switch == b"on");
            return answer(output, "OK");
        }
        [b"detail", b"dump", ..] => output.push(&context.service.prefixes.dump()),
        [b"detail", ..] => return answer(output, "CLIENT_ERROR usage: stats detail on|off|dump"),
        _ => {
            // As in memcached, words after those that a group takes are ignored.
            let words =
                if let [b"keyspace", _, ..] = arguments { 2 } else { arguments.len().min(1) };
            for (name, value) in context.stats(&arguments[..words].join(&b' '))? {
                write!(output, "STAT {name} {value}\r\n");
            }
        }
    }
    answer(output, "END")
}
