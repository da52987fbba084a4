//! Holding a statement to one estimator, whatever its two choices measure.

use super::History;
use crate::store::persist::pins::Pin;
use crate::watch::choice::State;

impl History {
    /// Takes in the statement's stored pin. A change outdates its plans, and starts both choices again.
    pub fn set_pin(&mut self, pin: Option<Pin>) {
        if std::mem::replace(&mut self.pin, pin) != pin {
            for choice in [&mut self.models, &mut self.custom] {
                choice.always_runs_candidate = pin == Some(Pin::Monom);
            }
            self.custom.state = State::Untried;
            self.begin_generation();
        }
    }

    /// Puts the choices back where the pin holds them, after a call or a training may have moved them.
    pub(super) fn enforce_pin(&mut self) {
        match self.pin {
            Some(Pin::Postgres) => {
                self.models.switch_off();
                self.custom.switch_off();
            }
            Some(Pin::Monom) if self.models.state != State::Preferred => self.models.restart(),
            Some(Pin::Monom) | None => {}
        }
    }
}
