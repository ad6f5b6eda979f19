//! What a fleet runs, known through its store alone.
//!
//! A program [reports](crate::ConfigBuilder::report) as an [`Instance`], and [`Fleet`] reads the
//! reports. `manage::Rollout` asks the instances about a change, and gives it to them in steps.

mod instance;
pub(crate) mod mirror;
pub(crate) mod order;
pub(crate) mod record;
pub(crate) mod record_store;
pub(crate) mod status;
pub(crate) mod view;

pub use self::instance::Instance;
pub use self::record::Fault;
pub use self::status::{FleetStatus, InstanceState, InstanceStatus};
pub use self::view::{Fleet, FleetChanges};
