//! The memory limit that a container or a service manager has put on the process.

use std::fs;
use std::path::Path;

use crate::config::Config;

/// What the program, its threads and its idle connections may take beside `-m`.
const OVERHEAD_BYTES: usize = 8 << 20;

pub(crate) fn warn_if_over_cgroup_limit(config: &Config) {
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let (memory_bytes, transfer_bytes) =
        (config.cache.memory_bytes, config.connections.transfer_budget_bytes);
    if let Some(limit_bytes) = memory_limit(&memberships, Path::new("/sys/fs/cgroup"))
        && let Some(warning) = warning(memory_bytes, transfer_bytes, limit_bytes)
    {
        log::warn!("{warning}");
    }
}

fn warning(memory_bytes: usize, transfer_bytes: usize, limit_bytes: u64) -> Option<String> {
    let most_bytes = memory_bytes + OVERHEAD_BYTES + transfer_bytes;
    (most_bytes as u64 > limit_bytes).then(|| {
        let [most, memory, overhead, transfers] =
            [most_bytes, memory_bytes, OVERHEAD_BYTES, transfer_bytes]
                .map(|bytes| bytes.div_ceil(1 << 20));
        format!(
            "the server may take {most} MiB (-m {memory}, {overhead} for itself and a transfer \
             budget of {transfers}), which exceeds the cgroup's memory limit of {} MiB: the system \
             may kill it. Lower -m or --transfer-budget",
            limit_bytes >> 20,
        )
    })
}

/// The tightest limit on the process's group or any above it, in cgroup v1 or v2.
///
/// A container may see its own group as the root, which the walk upwards also reaches.
fn memory_limit(memberships: &str, mount: &Path) -> Option<u64> {
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let file = match controllers {
            "" => "memory.max",
            _ if controllers.split(',').any(|name| name == "memory") => "memory.limit_in_bytes",
            _ => return None,
        };
        let read = |group| fs::read_to_string(mount.join(controllers).join(group).join(file)).ok();
        Path::new(group).ancestors().filter_map(|group| read(group)?.trim().parse().ok()).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        memory_limit(memberships, mount.path())
    }

    #[test]
    fn the_tightest_v2_ancestor_decides() {
        let files =
            [("a/b/c/memory.max", "max\n"), ("a/b/memory.max", "900\n"), ("a/memory.max", "500\n")];
        assert_eq!(limit_with("0::/a/b/c\n", &files), Some(500));
    }

    #[test]
    fn a_v1_container_sees_its_group_as_the_root() {
        let files = [("memory/memory.limit_in_bytes", "700\n")];
        assert_eq!(limit_with("5:cpu:/x\n4:memory:/docker/abc\n0::/\n", &files), Some(700));
    }

    #[test]
    fn the_warning_counts_the_program_and_the_transfer_budget() {
        let warning_under = |limit_mib: u64| warning(512 << 20, 32 << 20, limit_mib << 20);
        assert!(warning_under(512).is_some_and(|text| text.contains("552 MiB (-m 512, 8 ")));
        assert!(warning_under(551).is_some());
        assert_eq!(warning_under(552), None);
    }

    #[test]
    fn max_is_no_limit() {
        assert_eq!(limit_with("0::/\n", &[("memory.max", "max\n")]), None);
    }
}
