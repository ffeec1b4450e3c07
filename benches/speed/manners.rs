//! Miss Manners with 128 guests.

use crate::harness::{Nanos, Outcome, Side, Storage, clips, median, report, report_alone, timed};

const GUESTS: usize = 128;

struct Interest {
    guest: usize,
    sex: char,
    hobby: usize,
}

/// Each guest has two or three of three hobbies, so any two share one.
fn interests() -> Vec<Interest> {
    let mut random = fastrand::Rng::with_seed(1);
    let of_guest = |guest| {
        let (sex, lacking) = (if guest % 2 == 0 { 'f' } else { 'm' }, random.usize(..6));
        (0..3).filter(move |hobby| *hobby != lacking).map(move |hobby| Interest {
            guest,
            sex,
            hobby,
        })
    };
    (0..GUESTS).flat_map(of_guest).collect()
}

fn in_ariel() -> Outcome<Nanos> {
    let (rules, _) =
        include_str!("../../sql/manners.sql").split_once("-- The guests.").ok_or("no guests")?;
    let row =
        |Interest { guest, sex, hobby }: &Interest| format!("('n{guest}', '{sex}', 'h{hobby}')");
    let rows = interests().iter().map(row).collect::<Vec<_>>().join(", ");
    let side = Side::ariel(Storage::Memory, &format!("{rules} insert into guest values {rows}"))?;
    let time = timed(|| side.batch(&format!("insert into search values ('start', 0, {GUESTS})")))?;
    let good_neighbours = "select '' || count(distinct a.name) from search, place a, place b, guest x, guest y
             where state = 'done' and a.seating = seatings and b.seating = seatings and b.seat = a.seat + 1
               and x.name = a.name and y.name = b.name and x.sex != y.sex and x.hobby = y.hobby";
    assert_eq!(side.text(good_neighbours)?, (GUESTS - 1).to_string());
    Ok(Nanos::each(time, 1))
}

fn in_clips() -> Outcome<Option<Nanos>> {
    let fact = |Interest { guest, sex, hobby }: &Interest| {
        format!("(assert (guest (name n{guest}) (sex {sex}) (hobby h{hobby})))\n")
    };
    let program = format!(
        "{}{}(defglobal ?*start* = (time))
         (assert (search (state start) (seatings 0) (seats {GUESTS})))
         (run)
         (printout t \"result \" (- (time) ?*start*) \" \"
           (length$ (find-all-facts ((?p place) (?s search)) (and (eq ?s:state done) (= ?p:seating ?s:seatings)))) crlf)",
        include_str!("manners.clp"),
        interests().iter().map(fact).collect::<String>()
    );

    let Some((time, seated_twice)) = clips(&program)? else { return Ok(None) };
    // Each answer of the query is two facts.
    assert_eq!(seated_twice, (2 * GUESTS).to_string());
    Ok(Some(Nanos::each(time, 1)))
}

pub fn run() -> Outcome {
    const WORKLOAD: &str = "Miss Manners, 128 guests";
    let mut rounds = Vec::new();
    for _ in 0..7 {
        let ours = in_ariel()?;
        let Some(theirs) = in_clips()? else {
            report_alone(WORKLOAD, ours);
            return Ok(());
        };
        rounds.push([ours, theirs]);
    }
    let [ours, theirs] = median(&mut rounds);
    report(WORKLOAD, ours, "CLIPS", theirs);
    Ok(())
}
