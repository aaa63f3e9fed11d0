//! The devices that are due a top-up, each in one worker's hands at a time.

use std::collections::VecDeque;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    Queued,
    Taken,
    /// Taken, and reported low since.
    Again,
}

pub struct LowDevices {
    states: Vec<State>,
    queue: VecDeque<u32>,
}

impl LowDevices {
    pub fn new(devices: u32) -> Self {
        Self { states: vec![State::Idle; devices as usize], queue: VecDeque::new() }
    }

    pub fn add(&mut self, device: u32) {
        let state = &mut self.states[device as usize];
        *state = match *state {
            State::Idle => {
                self.queue.push_back(device);
                State::Queued
            }
            State::Queued => State::Queued,
            State::Taken | State::Again => State::Again,
        };
    }

    pub fn take(&mut self) -> Option<u32> {
        self.queue.pop_front().inspect(|device| self.states[*device as usize] = State::Taken)
    }

    pub fn release(&mut self, device: u32, is_done: bool) {
        let state = std::mem::replace(&mut self.states[device as usize], State::Idle);
        if state == State::Again || !is_done {
            self.add(device);
        }
    }
}
