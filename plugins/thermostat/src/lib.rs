//! A simulated room that moves toward the desired temperature, one degree at a time.

mod model;

use std::time::Duration;

use model::{Change, at};
use overpane_sdk::{Error, Handler, Result, StateRequest, View, host};

const MAX_TEMP: i32 = 72;
const START_TEMP: i32 = 65;
const TIME_PER_DEGREE: Duration = Duration::from_millis(200);
const TICK: u32 = 0;

struct Thermostat {
    actual: i32,
}

impl Default for Thermostat {
    fn default() -> Self {
        Self { actual: START_TEMP }
    }
}

impl Handler for Thermostat {
    type Change = Change;

    fn validate(&self, change: &Change, _: &View) -> Result<()> {
        match change {
            Change::DesiredTemp { new: Some(temp), .. } if *temp > MAX_TEMP => {
                Err(Error::invalid_value(format!("{temp} is above the limit of {MAX_TEMP}")))
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, _: Change, _: &View) -> Result<()> {
        host::set_timer(TICK, TIME_PER_DEGREE)
    }

    fn wake(&mut self, _: u32, view: &View) -> Result<()> {
        let target = view.get(&at::DesiredTemp)?.unwrap_or(self.actual);
        self.actual += target.cmp(&self.actual) as i32;
        if self.actual == target { Ok(()) } else { host::set_timer(TICK, TIME_PER_DEGREE) }
    }

    fn state(&self, request: &mut StateRequest, _: &View) -> Result<()> {
        request.put(&at::ActualTemp, &self.actual);
        Ok(())
    }
}

overpane_sdk::export!(Thermostat);

#[cfg(test)]
mod tests {
    use overpane_sdk::testing::Host;

    use super::*;

    #[test]
    fn the_room_reaches_the_target_and_stays() -> Result<()> {
        let mut host = Host::<Thermostat>::start()?;
        host.set(&at::DesiredTemp, &68)?;
        assert!(host.set(&at::DesiredTemp, &73).is_err());
        host.advance(Duration::from_secs(60))?;
        assert_eq!(host.state(&at::ActualTemp)?, Some(68));
        Ok(())
    }
}
