//! The rules for `m.room.member`.

use super::{
    AUTHORISER, JOIN_RULES, MEMBER, State, Subject, THIRD_PARTY_INVITE, V11, require, third_party,
};
use crate::{
    ids::domain_of,
    send::{Breach, pdu::Pdu},
};

/// What a member event may have among its auth events, beyond what any event may.
pub fn auth_slots(event: &Pdu) -> impl Iterator<Item = (&str, &str)> {
    let is = |memberships: &[&str]| {
        event.text(&["membership"]).is_some_and(|it| memberships.contains(&it))
    };
    let token = event.text(&["third_party_invite", "signed", "token"]);
    let slots = [
        (MEMBER, event.state_key.as_deref()),
        (JOIN_RULES, is(&["join", "invite", "knock"]).then_some("")),
        (THIRD_PARTY_INVITE, token.filter(|_| is(&["invite"]))),
        (MEMBER, event.text(&[AUTHORISER]).filter(|_| is(&["join"]))),
    ];
    slots.into_iter().filter_map(|(kind, state_key)| Some((kind, state_key?)))
}

pub(super) fn check(subject: &Subject, state: &State<'_>) -> Result<(), Breach> {
    let event = &subject.pdu;
    let target = event.state_key.as_deref().filter(|id| domain_of(id).is_some());
    let target = target.ok_or((V11, "A member event's `state_key` must be a user ID".into()))?;
    // Whether that domain has signed is for the homeserver to check.
    require(
        event.member(&[AUTHORISER]).is_none_or(|it| it.as_str().and_then(domain_of).is_some()),
        "`join_authorised_via_users_server` names no server that could have signed",
    )?;
    let (levels, before) = (&state.levels, state.membership(target));
    let level = levels.of_user(&event.sender);
    let has_power = |needed: i64, over_target: bool| {
        require(state.membership(&event.sender) == Some("join"), "The sender has not joined")?;
        require(level >= needed, "The sender's level is too low for that")?;
        require(!over_target || level > levels.of_user(target), "The target's level is not lower")
    };
    match event.text(&["membership"]) {
        Some("join") => check_join(subject, target, state),
        Some("invite") if event.member(&["third_party_invite"]).is_some() => {
            require(before != Some("ban"), "The target is banned")?;
            third_party::check(event, |token| (state.get)(THIRD_PARTY_INVITE, token))
        }
        Some("invite") => {
            has_power(levels.to_invite(), false)?;
            require(!matches!(before, Some("join" | "ban")), "The target has joined, or is banned")
        }
        Some("leave") if target == event.sender => require(
            matches!(before, Some("invite" | "join" | "knock")),
            "The sender has nothing to leave",
        ),
        Some("leave") if before == Some("ban") => {
            has_power(levels.to_kick().max(levels.to_ban()), true)
        }
        Some("leave") => has_power(levels.to_kick(), true),
        Some("ban") => has_power(levels.to_ban(), true),
        Some("knock") => {
            let takes_knocks = matches!(join_rule(state), Some("knock" | "knock_restricted"));
            require(takes_knocks, "The room takes no knocks")?;
            require(target == event.sender, "Nobody knocks for another")?;
            let is_outside = !matches!(before, Some("ban" | "invite" | "join"));
            require(is_outside, "The sender is banned, is invited or has joined")
        }
        _ => Err((V11, "The membership is missing or unknown".into())),
    }
}

/// A room that has none is for invitees, as in Synapse.
fn join_rule<'a>(state: &State<'a>) -> Option<&'a str> {
    let rule = (state.get)(JOIN_RULES, "").and_then(|rules| rules.member(&["join_rule"]));
    rule.map_or(Some("invite"), |rule| rule.as_str())
}

fn check_join(subject: &Subject, target: &str, state: &State<'_>) -> Result<(), Breach> {
    let (event, before) = (&subject.pdu, state.membership(target));
    if subject.prev_events == [&*state.create.id] && target == state.create.sender {
        return Ok(());
    }
    require(target == event.sender, "Nobody joins for another")?;
    require(before != Some("ban"), "The sender is banned")?;
    let is_expected = matches!(before, Some("invite" | "join"));
    match join_rule(state) {
        Some("public") => Ok(()),
        Some("invite" | "knock") => require(is_expected, "The sender is not invited"),
        Some("restricted" | "knock_restricted") => {
            let may_invite = |user_id: &str| {
                state.membership(user_id) == Some("join")
                    && state.levels.of_user(user_id) >= state.levels.to_invite()
            };
            require(
                is_expected || event.text(&[AUTHORISER]).is_some_and(may_invite),
                "No member who may invite has authorised the join",
            )
        }
        _ => Err((V11, "The room's join rule lets nobody in".into())),
    }
}
