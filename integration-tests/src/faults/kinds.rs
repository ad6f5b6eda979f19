//! The set-ups that are tried, and what can go wrong in each.

use crate::Kind;

/// How a store is set up, and how the watchers reach it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    /// One plain server.
    Single(Kind),
    /// Three members.
    Cluster(Kind),
    /// One server that requires a client certificate.
    MutualTls(Kind),
    /// One server that requires credentials.
    Guarded(Kind),
    /// etcd behind `grpc-proxy`.
    GrpcProxy,
    /// NATS through a leaf node without JetStream.
    Leaf,
    /// A leaf node's mirror of the hub's bucket.
    Mirror,
}

/// Something that goes wrong, and is then put right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// `kill -9`, and a restart.
    Crash,
    /// A restart with no data.
    Wipe,
    /// A restart with the data of an earlier moment.
    Restore,
    /// `SIGSTOP`, and later `SIGCONT`.
    Freeze,
    /// The watchers' link drops everything in silence, and its connections never recover.
    SilentLink,
    /// A packet filter drops every packet on the watchers' link.
    PacketsDropped,
    /// A packet filter drops three in ten packets on the watchers' link.
    PacketsLost,
    /// etcd's history is compacted past the watchers while they are cut off.
    Compaction,
    /// The NATS bucket is deleted, and the next write makes it again.
    NewBucket,
    /// OpenBao is sealed, and later unsealed.
    Sealed,
    /// The leader of a three-member cluster is killed.
    LeaderLoss,
    /// The watchers' certificate expires, and is then replaced.
    ClientCertificate,
    /// The server comes up with a certificate that has expired, and then with a new one.
    ServerCertificate,
    /// The watchers' credentials expire or are withdrawn, and are then renewed.
    Credentials,
    /// The leaf node or proxy is killed.
    FrontCrash,
    /// The link from the leaf node or proxy to the store goes silent, and the connection never recovers.
    SilentUplink,
    /// A packet filter drops every packet from the leaf node or proxy to the store.
    UplinkDropped,
}

impl Shape {
    /// The store.
    pub fn kind(self) -> Kind {
        match self {
            Self::Single(kind) | Self::Cluster(kind) | Self::MutualTls(kind) | Self::Guarded(kind) => kind,
            Self::GrpcProxy => Kind::Etcd,
            Self::Leaf | Self::Mirror => Kind::Nats,
        }
    }

    /// The faults that this set-up can have.
    pub fn faults(self) -> Vec<Fault> {
        use Fault::*;
        let common = [Crash, Wipe, Restore, Freeze, SilentLink, PacketsDropped, PacketsLost];
        match self {
            Self::Single(Kind::Etcd) => [&common[..], &[Compaction]].concat(),
            Self::Single(Kind::Nats) => [&common[..], &[NewBucket]].concat(),
            Self::Single(Kind::Vault) => [&common[..], &[Sealed]].concat(),
            Self::Single(_) => common.to_vec(),
            Self::Cluster(_) => vec![LeaderLoss],
            Self::MutualTls(_) => vec![ClientCertificate, ServerCertificate],
            Self::Guarded(_) => vec![Credentials],
            // The proxy sends no pings, so it would never find a connection dead.
            Self::GrpcProxy => vec![Crash, Restore, Freeze, FrontCrash, UplinkDropped],
            Self::Leaf => vec![Crash, Restore, Freeze, FrontCrash, SilentUplink, UplinkDropped],
            // A mirror does not follow an origin that goes back.
            Self::Mirror => vec![Crash, Freeze, FrontCrash, SilentUplink, UplinkDropped],
        }
    }
}

impl Fault {
    /// Whether the fault needs [`enter_own_network`](super::enter_own_network).
    pub fn filters_packets(self) -> bool {
        matches!(self, Self::PacketsDropped | Self::PacketsLost | Self::UplinkDropped)
    }
}
