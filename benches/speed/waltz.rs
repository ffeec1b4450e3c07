//! Waltz's line labelling, on drawings of staircases.

use crate::harness::{Nanos, Outcome, Side, Storage, clips, median, report, report_alone, timed};

/// For each kind of junction, the ways in which its edges can be labelled.
const CATALOG: [(&str, &[&str]); 3] = [
    ("ell", &["lr", "rl", "+l", "r+", "-r", "l-"]),
    ("arrow", &["l+r", "+-+", "-+-"]),
    ("fork", &["+++", "---", "rl-", "-rl", "l-r"]),
];

/// One row of a table, or one fact.
struct Fact {
    relation: &'static str,
    fields: Vec<(&'static str, String)>,
}

#[derive(Default)]
struct Scene {
    /// All but the lines, which set the rules off.
    givens: Vec<Fact>,
    lines: Vec<Fact>,
    points: i64,
    concave_lines: usize,
}

impl Fact {
    fn of_numbers<const N: usize>(
        relation: &'static str,
        fields: [(&'static str, i64); N],
    ) -> Self {
        Self { relation, fields: fields.map(|(name, value)| (name, value.to_string())).into() }
    }

    fn insert(&self) -> String {
        let values: Vec<_> = self.fields.iter().map(|(_, value)| format!("'{value}'")).collect();
        format!("insert into {} values ({});", self.relation, values.join(", "))
    }

    fn assertion(&self) -> String {
        let slots: String =
            self.fields.iter().map(|(name, value)| format!(" ({name} {value})")).collect();
        format!("({}{slots})\n", self.relation)
    }
}

impl Scene {
    fn new(staircases: usize) -> Self {
        let mut scene = Self::default();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..staircases {
            scene.add_staircase(&mut random);
        }
        for (kind, labellings) in CATALOG {
            for (labels, labelling) in labellings.iter().zip(1..) {
                for (label, slot) in labels.chars().zip(1..) {
                    let opposite = match label {
                        'l' => 'r',
                        'r' => 'l',
                        same => same,
                    };
                    let fields = vec![
                        ("kind", kind.to_owned()),
                        ("labelling", i64::to_string(&labelling)),
                        ("slot", i64::to_string(&slot)),
                        ("label", label.to_string()),
                        ("opposite", opposite.to_string()),
                    ];
                    scene.givens.push(Fact { relation: "catalog", fields });
                }
            }
        }
        scene
    }

    fn add_point(&mut self, x: i64, y: i64) -> i64 {
        self.points += 1;
        self.givens.push(Fact::of_numbers("point", [("id", self.points), ("x", x), ("y", y)]));
        self.points
    }

    fn add_line(&mut self, a: i64, b: i64) {
        self.lines.push(Fact::of_numbers("line", [("a", a), ("b", b)]));
    }

    /// Steps that go down to the right, seen from above and from the right.
    fn add_staircase(&mut self, random: &mut fastrand::Rng) {
        let rises: Vec<i64> = (0..random.usize(1..=8)).map(|_| random.i64(10..30)).collect();
        let mut x = 100 * self.points;
        let mut y = rises.iter().sum();
        let foot = self.add_point(x, 0);
        self.givens.push(Fact::of_numbers("corner", [("junction", foot)]));
        let mut profile = vec![[x, y]];
        for rise in &rises {
            x += random.i64(10..30);
            profile.push([x, y]);
            y -= rise;
            profile.push([x, y]);
        }
        let mut last_front = foot;
        let mut last_back = None;
        for [x, y] in profile {
            let front = self.add_point(x, y);
            let back = self.add_point(x + 5, y + 3);
            self.add_line(last_front, front);
            self.add_line(front, back);
            match last_back.replace(back) {
                Some(last_back) => self.add_line(last_back, back),
                // Without this, the steps could as well be fixed to a wall.
                None => self.givens.push(Fact::of_numbers("corner", [("junction", back)])),
            }
            last_front = front;
        }
        self.add_line(last_front, foot);
        self.concave_lines += rises.len() - 1;
    }

    /// Each end of each line has one label left, and these many are concave.
    fn answer(&self) -> String {
        format!("{} {}", 2 * self.lines.len(), 2 * self.concave_lines)
    }

    fn in_ariel(&self) -> Outcome<Nanos> {
        let givens: String = self.givens.iter().map(Fact::insert).collect();
        let lines: String = self.lines.iter().map(Fact::insert).collect();
        let drawn = format!(
            "create table drawn(a int, b int); {}",
            lines.replace("into line", "into drawn")
        );
        let side = Side::ariel(
            Storage::Memory,
            &format!("{}{givens}{drawn} select 1", include_str!("waltz.sql")),
        )?;
        let time = timed(|| side.batch("insert into line select * from drawn"))?;
        assert_eq!(
            side.text("select count(*) || ' ' || sum(label = '-') from choice")?,
            self.answer()
        );
        Ok(Nanos::each(time, 1))
    }

    fn in_clips(&self) -> Outcome<Option<Nanos>> {
        let assert = |facts: &[Fact]| {
            facts.iter().map(|fact| format!("(assert {})", fact.assertion())).collect::<String>()
        };
        // In a function, the lines are parsed before the clock starts.
        let program = format!(
            "{}{}
             (deffunction draw () {})
             (defglobal ?*start* = (time))
             (draw)
             (run)
             (printout t \"result \" (- (time) ?*start*)
               \" \" (length$ (find-all-facts ((?c choice)) TRUE))
               \" \" (length$ (find-all-facts ((?c choice)) (eq ?c:label -))) crlf)",
            include_str!("waltz.clp"),
            assert(&self.givens).replace("\n)", ")\n"),
            assert(&self.lines)
        );
        let Some((time, answer)) = clips(&program)? else { return Ok(None) };
        assert_eq!(answer, self.answer());
        Ok(Some(Nanos::each(time, 1)))
    }
}

pub fn run() -> Outcome {
    for staircases in [12, 50] {
        let scene = Scene::new(staircases);
        let workload = format!("Waltz, {} lines", scene.lines.len());
        let mut rounds = Vec::new();
        for _ in 0..5 {
            let ours = scene.in_ariel()?;
            match scene.in_clips()? {
                Some(theirs) => rounds.push([ours, theirs]),
                None => {
                    report_alone(&workload, ours);
                    break;
                }
            }
        }
        if !rounds.is_empty() {
            let [ours, theirs] = median(&mut rounds);
            report(&workload, ours, "CLIPS", theirs);
        }
    }
    Ok(())
}
