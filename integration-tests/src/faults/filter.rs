//! Dropping packets with nftables, only ever in a network namespace of our own.

use std::os::unix::process::CommandExt;

use crate::tool;

/// Names the namespace that was left, so that setting it by hand cannot pass for having left it.
const LEFT: &str = "KEYSTRATA_TEST_LEFT_NETWORK";

fn namespace() -> String {
    std::fs::read_link("/proc/self/ns/net").unwrap().display().to_string()
}

fn is_network_our_own() -> bool {
    std::env::var(LEFT).is_ok_and(|left| left.starts_with("net:") && left != namespace())
}

/// Starts this program anew with nothing but a loopback of its own, unless that is how it runs.
pub fn enter_own_network() {
    if is_network_our_own() {
        return;
    }
    let error = std::process::Command::new("unshare")
        .args(["--net", "--map-root-user", "sh", "-c", "PATH=$PATH:/usr/sbin; ip link set lo up && exec \"$@\"", "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(std::env::args_os().skip(1))
        .env(LEFT, namespace())
        .exec();
    panic!("cannot start unshare: {error}");
}

/// Drops a share of the packets to and from one port, for as long as it lives.
#[derive(Debug)]
pub(super) struct PacketFilter {
    table: String,
}

fn nft(commands: &str) {
    assert!(is_network_our_own(), "packets are dropped only after `enter_own_network`");
    let output = tool("nft").arg(commands).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

impl PacketFilter {
    pub(super) fn on(endpoint: &str, percent: u8) -> Self {
        let port = endpoint.rsplit(':').next().unwrap();
        let table = format!("inet port{port}");
        let chance = format!("numgen random mod 101 <= {percent} drop");
        nft(&format!(
            "add table {table}; add chain {table} loss {{ type filter hook input priority 0; }};
            add rule {table} loss tcp dport {port} {chance}; add rule {table} loss tcp sport {port} {chance}"
        ));
        Self { table }
    }
}

impl Drop for PacketFilter {
    fn drop(&mut self) {
        nft(&format!("delete table {}", self.table));
    }
}
