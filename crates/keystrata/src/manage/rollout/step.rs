//! How far each step of a roll-out reaches.

use std::str::FromStr;

use keystrata_core::{Error, ErrorKind, Result};

/// How many instances have the candidate after one step, earlier steps included.
///
/// ```
/// use keystrata::manage::Step;
///
/// assert_eq!(("3".parse(), "10%".parse()), (Ok(Step::Count(3)), Ok(Step::Percent(10.0))));
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Step {
    /// The step reaches this many instances, or all if there are fewer.
    Count(usize),
    /// The step reaches this share of the instances, rounded up.
    Percent(f64),
}

fn misuse(message: &str) -> Error {
    Error::new(ErrorKind::Usage, message).with_remedy("give rising counts or shares, such as 1,10%,100%")
}

impl Step {
    fn checked(self) -> Result<Self> {
        match self {
            Self::Count(1..) => Ok(self),
            Self::Percent(share) if share > 0.0 && share <= 100.0 => Ok(self),
            _ => Err(misuse("a step must reach at least one instance, and at most 100%")),
        }
    }

    fn size_among(self, instances: usize) -> usize {
        match self {
            Self::Count(count) => count.min(instances),
            Self::Percent(share) => ((instances as f64 * share / 100.0).ceil() as usize).min(instances),
        }
    }
}

impl FromStr for Step {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let step = match text.trim().strip_suffix('%') {
            Some(share) => share.trim().parse().ok().map(Self::Percent),
            None => text.trim().parse().ok().map(Self::Count),
        };
        step.ok_or_else(|| misuse("a step is neither a count nor a share"))?.checked()
    }
}

pub(super) fn check(steps: &[Step]) -> Result<()> {
    for (position, step) in steps.iter().enumerate() {
        let narrows = |earlier: &Step| match (*earlier, *step) {
            (Step::Count(earlier), Step::Count(now)) => now < earlier,
            (Step::Percent(earlier), Step::Percent(now)) => now < earlier,
            (Step::Percent(earlier), Step::Count(_)) => earlier == 100.0,
            (Step::Count(_), Step::Percent(_)) => false,
        };
        step.checked()?;
        if steps[..position].iter().any(narrows) {
            return Err(misuse("a step is narrower than one before it"));
        }
    }
    if steps.is_empty() { Err(misuse("there is no step")) } else { Ok(()) }
}

/// The number of instances that each step reaches. A step that would add none is left out.
pub(super) fn sizes(steps: &[Step], instances: usize) -> Vec<usize> {
    let mut sizes = Vec::new();
    for size in steps.iter().map(|step| step.size_among(instances)) {
        if sizes.last().is_none_or(|last| size > *last) {
            sizes.push(size);
        }
    }
    sizes
}
