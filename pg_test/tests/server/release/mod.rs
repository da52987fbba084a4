//! What a release ships: the install script, the examples in the docs, the pretrained model and `make bench`.

mod bench;
mod install;
mod manual;
mod pretrained;
mod readme;
