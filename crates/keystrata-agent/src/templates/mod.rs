//! Files that are written from templates.

mod context;
mod difference;
mod engine;
mod filters;
mod renderer;
mod target;

pub(crate) use self::renderer::{Files, Renderer};
