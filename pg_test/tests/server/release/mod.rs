//! What a release ships: the install script, the README's and the manual's examples, the pretrained model, `make bench`.

mod bench;
mod install;
mod manual;
mod pretrained;
mod readme;
