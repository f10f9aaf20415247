//! Works out the sizes of the cache and of the transfer budget from `-m`, which is a size, a share
//! of the available memory, or `auto`.

use anyhow::{Context, ensure};

use super::system_memory::SystemMemory;
use super::values::{self, KIB, MIB, MOST_MEMORY_BYTES};

/// The program, with up to 16 busy workers and 10,000 idle connections.
const PROGRAM_BYTES: usize = 8 * MIB;
const WORKER_BYTES: usize = 300 * KIB;
const CONNECTION_BYTES: usize = 250;
const TLS_CONNECTION_BYTES: usize = 11 * KIB;
/// What the kernel charges to the cgroup for a socket and its buffers, on average.
const SOCKET_BYTES: usize = 16 * KIB;
/// For the kernel's other structures, and for file pages on their way to the disk.
const KERNEL_BYTES: usize = 16 * MIB;
/// The default transfer budget of any cache that is smaller than 512 MiB.
const USUAL_TRANSFER_BYTES: usize = 32 * MIB;

/// The value of `-m`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum MemoryLimit {
    /// A size for the cache alone. The transfer budget and the program are extra.
    Bytes(usize),
    /// A share for the whole process: of the cgroup's limit if there is one, or else of the
    /// machine's RAM.
    Percent(f64),
    /// The whole process gets the cgroup's limit, minus an allowance for the kernel.
    Auto,
}

impl MemoryLimit {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("auto") {
            Ok(Self::Auto)
        } else if let Some(number) = text.strip_suffix('%') {
            let percent = number.trim_end().parse().ok();
            let percent = percent.filter(|&percent| percent > 0.0 && percent <= 100.0);
            percent.map(Self::Percent).ok_or("expected a share above 0% and up to 100%".into())
        } else {
            let bytes = values::size(MIB, MIB..=MOST_MEMORY_BYTES)(text);
            bytes.map(Self::Bytes).map_err(|why| format!("{why}, a share such as 75%, or auto"))
        }
    }
}

/// The flags other than `-m` that decide how much memory the process takes.
pub(super) struct ProcessNeeds {
    /// `--transfer-budget`.
    pub(super) transfer_bytes: Option<usize>,
    /// `-I`.
    pub(super) max_item_bytes: usize,
    /// `-t`.
    pub(super) threads: usize,
    /// `-c`.
    pub(super) connections: usize,
    /// `-Z`.
    pub(super) has_tls: bool,
}

#[derive(Debug)]
pub(super) struct MemoryPlan {
    pub(super) cache_bytes: usize,
    pub(super) transfer_bytes: usize,
    /// For the log: how a share or `auto` was divided.
    pub(super) summary: Option<String>,
    /// A warning for the log, if the process may outgrow its cgroup's limit.
    pub(super) warning: Option<String>,
}

pub(super) fn plan(
    limit: MemoryLimit,
    needs: &ProcessNeeds,
    system: SystemMemory,
) -> anyhow::Result<MemoryPlan> {
    match limit {
        MemoryLimit::Bytes(cache_bytes) => Ok(fixed(cache_bytes, needs, system)),
        MemoryLimit::Percent(percent) => share(percent, needs, system),
        MemoryLimit::Auto => auto(needs, system),
    }
}

fn fixed(cache_bytes: usize, needs: &ProcessNeeds, system: SystemMemory) -> MemoryPlan {
    let transfer_bytes = needs.transfer_budget((cache_bytes / 16).max(USUAL_TRANSFER_BYTES));
    let most_bytes = cache_bytes + PROGRAM_BYTES + transfer_bytes;
    let exceeded = system.cgroup_limit_bytes.filter(|&limit_bytes| most_bytes > limit_bytes);
    let warning = exceeded.map(|limit_bytes| {
        let [most, cache, program, transfers] =
            [most_bytes, cache_bytes, PROGRAM_BYTES, transfer_bytes].map(mib_rounded_up);
        format!(
            "the server may take {most} MiB (-m {cache}, {program} for itself and a transfer \
             budget of {transfers}), which exceeds the cgroup's memory limit of {} MiB: the system \
             may kill it. Use -m auto, or lower -m or --transfer-budget",
            limit_bytes / MIB,
        )
    });
    MemoryPlan { cache_bytes, transfer_bytes, summary: None, warning }
}

fn share(percent: f64, needs: &ProcessNeeds, system: SystemMemory) -> anyhow::Result<MemoryPlan> {
    let (whole, whole_bytes) = match system {
        SystemMemory { cgroup_limit_bytes: Some(bytes), .. } => ("the cgroup's limit of", bytes),
        SystemMemory { machine_bytes, .. } => {
            let unknown = || format!("-m {percent}% needs /proc, to find the machine's memory");
            ("the machine's", machine_bytes.with_context(unknown)?)
        }
    };
    let process_bytes = (whole_bytes as f64 * percent / 100.0) as usize;
    let origin = format!("-m {percent}% of {whole} {} MiB", whole_bytes / MIB);
    let mut plan = divide(process_bytes, needs, &origin)?;
    let kernel_bytes = needs.kernel_bytes(whole_bytes);
    if system.cgroup_limit_bytes.is_some() && process_bytes + kernel_bytes > whole_bytes {
        plan.warning = Some(format!(
            "{origin} leaves less than the {} MiB that the kernel may need for page tables and \
             -c {} sockets: the system may kill the server. Use -m auto, or lower -m or -c",
            mib_rounded_up(kernel_bytes),
            needs.connections,
        ));
    }
    Ok(plan)
}

fn auto(needs: &ProcessNeeds, system: SystemMemory) -> anyhow::Result<MemoryPlan> {
    let limit_bytes = system.cgroup_limit_bytes.context(
        "-m auto needs a cgroup's memory limit, and this process has none below the machine's \
         RAM, which other programs may need too. Set a limit on the container or the service, or \
         give -m a size or a share such as 75%",
    )?;
    let kernel_bytes = needs.kernel_bytes(limit_bytes);
    let origin = format!(
        "-m auto, with the cgroup's limit of {} MiB less {} MiB for the kernel and -c {} sockets,",
        limit_bytes / MIB,
        mib_rounded_up(kernel_bytes),
        needs.connections,
    );
    divide(limit_bytes.saturating_sub(kernel_bytes), needs, &origin)
}

/// Divides `process_bytes` among the program, the transfer budget and the cache. `origin` says
/// where the amount comes from, as the subject of a sentence.
fn divide(process_bytes: usize, needs: &ProcessNeeds, origin: &str) -> anyhow::Result<MemoryPlan> {
    let program_bytes = needs.program_bytes();
    let rest_bytes = process_bytes.saturating_sub(program_bytes);
    // A seventeenth of the rest is a sixteenth of the cache. In a small container the usual
    // minimum would leave little for the cache, so it shrinks to an eighth of the rest.
    let transfer_bytes =
        needs.transfer_budget((rest_bytes / 17).max(USUAL_TRANSFER_BYTES.min(rest_bytes / 8)));
    let cache_mib = rest_bytes.saturating_sub(transfer_bytes).min(MOST_MEMORY_BYTES) / MIB;
    let summary = format!(
        "{origin} is {} MiB: {cache_mib} for the cache, {} for the transfer budget and {} for the \
         program",
        process_bytes / MIB,
        mib_rounded_up(transfer_bytes),
        mib_rounded_up(program_bytes),
    );
    let least_mib = mib_rounded_up(2 * needs.max_item_bytes);
    ensure!(
        cache_mib >= least_mib,
        "{summary}. The cache needs {least_mib} MiB or more, which is twice -I; allow more memory, \
         or lower -I, -c or --transfer-budget"
    );
    let cache_bytes = cache_mib * MIB;
    Ok(MemoryPlan { cache_bytes, transfer_bytes, summary: Some(summary), warning: None })
}

impl ProcessNeeds {
    /// `--transfer-budget` or else `default_bytes`, raised to what `-I` needs.
    fn transfer_budget(&self, default_bytes: usize) -> usize {
        // Room for two of the largest items at once, plus the eighth of the budget that is reserved
        // for small requests.
        let least_bytes = (2 * self.max_item_bytes + 2 * MIB) / 7 * 8;
        self.transfer_bytes.unwrap_or(default_bytes).max(least_bytes)
    }

    /// The most that the process takes besides the cache and the transfer budget. That includes
    /// one value of `-I`, because an `append` briefly holds a second copy of its value.
    fn program_bytes(&self) -> usize {
        let tls_bytes = if self.has_tls { self.connections * TLS_CONNECTION_BYTES } else { 0 };
        PROGRAM_BYTES
            + self.threads.saturating_sub(16) * WORKER_BYTES
            + self.connections.saturating_sub(10_000) * CONNECTION_BYTES
            + tls_bytes
            + self.max_item_bytes
    }

    /// What the kernel charges to the cgroup of a process that fills `limit_bytes`. Page tables
    /// take a 512th of the memory that they map, and twice that is allowed for them.
    fn kernel_bytes(&self, limit_bytes: usize) -> usize {
        KERNEL_BYTES + self.connections * SOCKET_BYTES + limit_bytes / 256
    }
}

fn mib_rounded_up(bytes: usize) -> usize {
    bytes.div_ceil(MIB)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEFAULTS: ProcessNeeds = ProcessNeeds {
        transfer_bytes: None,
        max_item_bytes: MIB,
        threads: 4,
        connections: 1024,
        has_tls: false,
    };

    /// On a machine with 16 GiB.
    fn plan_for(
        flag: &str,
        needs: &ProcessNeeds,
        limit_mib: Option<usize>,
    ) -> anyhow::Result<MemoryPlan> {
        let cgroup_limit_bytes = limit_mib.map(|mib| mib * MIB);
        let system = SystemMemory { machine_bytes: Some(16_384 * MIB), cgroup_limit_bytes };
        plan(MemoryLimit::parse(flag).unwrap(), needs, system)
    }

    #[test]
    fn a_share_covers_the_cache_the_transfer_budget_and_the_program() {
        let demanding =
            ProcessNeeds { max_item_bytes: 16 * MIB, threads: 64, has_tls: true, ..DEFAULTS };
        let own_budget = ProcessNeeds { transfer_bytes: Some(100 * MIB), ..DEFAULTS };
        for needs in [DEFAULTS, demanding, own_budget] {
            for limit_mib in [Some(256), Some(1024), Some(10_000), None] {
                let plan = plan_for("75%", &needs, limit_mib).unwrap();
                let taken = plan.cache_bytes + plan.transfer_bytes + needs.program_bytes();
                let allowed = limit_mib.unwrap_or(16_384) * MIB / 4 * 3;
                assert!((allowed - MIB..=allowed).contains(&taken), "{plan:?}");
                assert_eq!(plan.warning, None);
            }
        }
    }

    #[test]
    fn auto_leaves_the_kernel_its_share_and_says_so() {
        assert_eq!(
            plan_for("auto", &DEFAULTS, Some(1024)).unwrap().summary.unwrap(),
            "-m auto, with the cgroup's limit of 1024 MiB less 36 MiB for the kernel and -c 1024 \
             sockets, is 988 MiB: 921 for the cache, 58 for the transfer budget and 9 for the program"
        );
    }

    #[test]
    fn a_small_container_gets_a_small_transfer_budget() {
        let plan = plan_for("75%", &DEFAULTS, Some(64)).unwrap();
        assert_eq!((plan.cache_bytes / MIB, plan.transfer_bytes / MIB), (34, 4));
    }

    #[test]
    fn what_cannot_be_worked_out_is_refused_with_the_reason() {
        let refusal = |flag, limit| plan_for(flag, &DEFAULTS, limit).unwrap_err().to_string();
        assert!(refusal("auto", None).contains("needs a cgroup's memory limit"));
        assert!(refusal("auto", Some(32)).contains("0 for the cache"));
        assert!(refusal("1%", Some(1024)).contains("The cache needs 2 MiB"));
        let without_proc = plan(MemoryLimit::Percent(75.0), &DEFAULTS, SystemMemory::default());
        assert!(without_proc.unwrap_err().to_string().contains("needs /proc"));
    }

    #[test]
    fn a_size_or_a_share_that_may_outgrow_the_cgroup_draws_a_warning() {
        let warning = |flag, limit_mib| plan_for(flag, &DEFAULTS, Some(limit_mib)).unwrap().warning;
        assert!(warning("512", 512).is_some_and(|text| text.contains("552 MiB (-m 512, 8 ")));
        assert!(warning("512", 551).is_some());
        assert_eq!(warning("512", 552), None);
        assert!(warning("100%", 1024).is_some_and(|text| text.contains("36 MiB")));
        assert_eq!(warning("95%", 1024), None);
    }
}
