//! Takes the window calls out of a query's results, and chooses how each is computed.

use crate::compile::bind::call::cannot_keep_up;
use crate::compile::bind::projection::Selection;
use crate::compile::bind::scope::Binder;
use crate::error::{Error, Result};
use crate::plan::{FrameEnd, Function, Ranking};
use crate::sqlite::FunctionKind;
use crate::syntax::ast::{
    self, Arm, Call, Core, Exclude, ExprKind, Frame, FrameBound, FrameUnit, Literal, Name, Order,
    Over, Window,
};

/// The values that the lowest layer gives, and the calls above it.
#[derive(Default)]
pub struct Hoisted {
    pub values: Vec<ast::Expr>,
    /// A different one for each value.
    pub names: Vec<String>,
    pub calls: Vec<WindowCall>,
}

/// A call whose operands are indexes of hoisted values.
pub struct WindowCall {
    pub name: Name,
    /// What the results call its column.
    pub label: String,
    pub partition_by: Vec<usize>,
    pub order_by: Vec<(usize, Order)>,
    pub arguments: Vec<usize>,
    pub method: Method,
    /// The aggregate of its whole partition that it equals, if there is one.
    pub of_partition: Option<Function>,
}

/// How a call is computed.
pub enum Method {
    Ranking(Ranking),
    Neighbour {
        distance: i64,
    },
    Frame {
        function: Function,
        start: Option<i64>,
        end: FrameEnd,
    },
    Range {
        function: Function,
        start: i64,
        end: i64,
    },
    /// By SQLite, with this frame as SQL.
    Other {
        filter: Option<usize>,
        frame: String,
    },
}

/// A window with all that it takes from the named ones.
fn spelled_out(over: &Over, core: &Core) -> Result<Window> {
    let mut window = match over {
        Over::Named(name) => Window { base: Some(name.clone()), ..Window::default() },
        Over::Defined(window) => (**window).clone(),
    };
    let mut visible = core.windows.as_slice();
    let mut may_inherit_frame = matches!(over, Over::Named(_));
    while let Some(name) = window.base.take() {
        let known = visible.iter().map(|named| &named.name.text);
        let index = visible.iter().rposition(|named| named.name.is(&name.text));
        let index = index.ok_or_else(|| Error::unknown("window", &name.text, known, name.at))?;
        let base = visible[index].window.clone();
        let orders_twice = !base.order_by.is_empty() && !window.order_by.is_empty();
        if !window.partition_by.is_empty()
            || orders_twice
            || (base.frame.is_some() && !may_inherit_frame)
        {
            return Err(Error::definition(
                format!("cannot override what window {} says", name.text),
                name.at,
            ));
        }
        window.base = base.base;
        window.partition_by = base.partition_by;
        window.order_by.extend(base.order_by);
        window.frame = window.frame.or(base.frame);
        visible = &visible[..index];
        may_inherit_frame = false;
    }
    Ok(window)
}

fn spans_partition(Frame { start, end, exclude, .. }: &Frame) -> bool {
    matches!(
        (start, end, exclude),
        (FrameBound::UnboundedPreceding, FrameBound::UnboundedFollowing, Exclude::NoOthers)
    )
}

impl Hoisted {
    fn add(&mut self, value: ast::Expr) -> usize {
        let name = match &value.kind {
            ExprKind::Column(column) => &column.name.text,
            ExprKind::Call(call) => &call.name.text,
            _ => "value",
        };
        self.names.push(self.unused(name));
        self.values.push(value);
        self.values.len() - 1
    }

    fn unused(&self, base: &str) -> String {
        let mut taken = self.names.iter().chain(self.calls.iter().map(|call| &call.label));
        let is_free = !base.contains(':') && !taken.any(|name| name.eq_ignore_ascii_case(base));
        if is_free {
            base.to_owned()
        } else {
            format!("{base}:{}", self.names.len() + self.calls.len())
        }
    }
}

impl Binder<'_> {
    /// Rewrites a result to read the columns of the layers below.
    pub(super) fn hoist(
        &mut self,
        expr: &mut ast::Expr,
        selection: &Selection<'_>,
        hoisted: &mut Hoisted,
    ) -> Result<()> {
        let at = expr.at;
        let reads_rows = match &expr.kind {
            ExprKind::Call(call) if let Some(over) = &call.window => {
                let call = self.window_call(
                    call,
                    spelled_out(over, selection.core)?,
                    selection.ties,
                    hoisted,
                )?;
                *expr = ast::Expr::column(None, Name::new(&call.label, at));
                if call.name.is("json_group_array") || call.name.is("json_group_object") {
                    // A column has no subtype.
                    expr.kind = ExprKind::Call(Box::new(Call::plain(
                        Name::new("json", at),
                        vec![expr.clone()],
                    )));
                }
                hoisted.calls.push(call);
                return Ok(());
            }
            ExprKind::Call(call) => {
                call.variable().is_some() || self.function_kind(call)? == FunctionKind::Aggregate
            }
            ExprKind::Column(_)
            | ExprKind::InSelect(..)
            | ExprKind::Exists(_)
            | ExprKind::Subquery(_)
            | ExprKind::Lag(_)
            | ExprKind::InLast(..) => true,
            _ => false,
        };
        if reads_rows {
            let index = hoisted.add(expr.clone());
            *expr = ast::Expr::column(None, Name::new(&hoisted.names[index], at));
            return Ok(());
        }
        for operand in expr.operands_mut() {
            crate::limits::with_stack(|| self.hoist(operand, selection, hoisted))?;
        }
        Ok(())
    }

    fn window_call(
        &mut self,
        call: &Call,
        window: Window,
        ties: &[ast::Expr],
        hoisted: &mut Hoisted,
    ) -> Result<WindowCall> {
        let name = call.name.text.to_ascii_lowercase();
        let at = call.name.at;
        self.function_kind(call)?;
        let is_column = |argument: &ast::Expr| matches!(argument.kind, ExprKind::Column(_));
        if call.distinct
            || !call.order_by.is_empty()
            || (name.starts_with("json") && !call.arguments.iter().all(is_column))
        {
            return Err(cannot_keep_up(&format!("this use of the window function {name}()"), at));
        }
        let mut arguments = call.arguments.clone();
        let spans_partition = window.frame.as_ref().is_some_and(spans_partition);
        let is_orderless = spans_partition && Function::named(&name).is_some();
        let frame = window.frame.as_ref().filter(|_| !is_orderless);
        let method = match own_method(call, &name, frame, &window.order_by, &mut arguments) {
            Some(method) => method,
            None => Method::Other {
                filter: call.filter.clone().map(|filter| hoisted.add(filter)),
                frame: window
                    .frame
                    .as_ref()
                    .map_or(Ok(String::new()), |frame| self.frame_sql(frame))?,
            },
        };
        let is_of_all = spans_partition || (window.frame.is_none() && window.order_by.is_empty());
        let of_partition = match &method {
            Method::Frame { function, .. } if is_of_all => Some(function.clone()),
            Method::Other { filter: None, .. }
                if name == "first_value" && (spans_partition || window.frame.is_none()) =>
            {
                Some(Function::First)
            }
            _ => None,
        };
        let mut call = WindowCall {
            arguments: arguments.into_iter().map(|argument| hoisted.add(argument)).collect(),
            partition_by: window
                .partition_by
                .iter()
                .chain(ties)
                .map(|key| hoisted.add(key.clone()))
                .collect(),
            order_by: window
                .order_by
                .into_iter()
                .map(|order| (hoisted.add(order.expr.clone()), order))
                .collect(),
            label: hoisted.unused(&name),
            name: Name::new(name, at),
            method,
            of_partition,
        };
        // The terms were hoisted all the same, so that their names are bound.
        if is_orderless && call.of_partition.is_some() {
            call.order_by.clear();
        }
        Ok(call)
    }

    fn frame_sql(&mut self, frame: &Frame) -> Result<String> {
        let mut bound = |bound: &FrameBound| {
            let (offset, direction) = match bound {
                FrameBound::UnboundedPreceding => return Ok("unbounded preceding".to_owned()),
                FrameBound::CurrentRow => return Ok("current row".to_owned()),
                FrameBound::UnboundedFollowing => return Ok("unbounded following".to_owned()),
                FrameBound::Preceding(offset) => (offset, "preceding"),
                FrameBound::Following(offset) => (offset, "following"),
            };
            match self.constant(offset)? {
                Some(number) if number.as_float().is_some_and(f64::is_finite) => {
                    Ok(format!("{} {direction}", number.view()))
                }
                _ => Err(cannot_keep_up("a frame whose offset is not a number", offset.at)),
            }
        };
        Ok(frame.sql(&bound(&frame.start)?, &bound(&frame.end)?))
    }
}

/// How we compute a call ourselves, if we do. It then takes the `arguments` as they are left.
fn own_method(
    call: &Call,
    name: &str,
    frame: Option<&Frame>,
    order_by: &[Order],
    arguments: &mut Vec<ast::Expr>,
) -> Option<Method> {
    let is_plain = call.filter.is_none();
    if let Some(ranking) = Ranking::named(name) {
        return is_plain.then_some(Method::Ranking(ranking));
    } else if is_plain && (name == "lag" || name == "lead") {
        let distance = arguments.get(1).map_or(Some(1), distance)?;
        if arguments.len() > 1 {
            arguments.remove(1);
        }
        return Some(Method::Neighbour {
            distance: if name == "lag" { -distance } else { distance },
        });
    }
    let at = call.name.at;
    let function = Function::named(name)?;
    let method = sliding(function.clone(), frame, order_by)?;
    match function {
        // Its value is the term of its order too, where it keeps its collation.
        Function::Extreme if arguments.len() == 1 => arguments.push(arguments[0].clone()),
        Function::Count if arguments.is_empty() => {
            arguments.push(ast::Expr { kind: ExprKind::Literal(Literal::Integer(1)), at });
        }
        Function::Count | Function::Sum | Function::Total | Function::Average
            if arguments.len() == 1 => {}
        _ => return None,
    }
    if let Some(filter) = &call.filter {
        let arms = vec![Arm { when: filter.clone(), then: arguments[0].clone() }];
        let case = ast::Case { subject: None, arms, otherwise: None };
        arguments[0] = ast::Expr { kind: ExprKind::Case(Box::new(case)), at };
    }
    Some(method)
}

/// A whole number, if that is what an expression plainly is.
fn distance(expr: &ast::Expr) -> Option<i64> {
    match expr.kind {
        ExprKind::Literal(Literal::Integer(count)) if count >= 0 => Some(count),
        _ => None,
    }
}

/// How we slide a frame, if we can.
fn sliding(function: Function, frame: Option<&Frame>, order_by: &[Order]) -> Option<Method> {
    let (start, end) = match frame {
        Some(Frame { exclude, .. }) if *exclude != Exclude::NoOthers => return None,
        Some(Frame {
            unit: FrameUnit::Rows, start: FrameBound::UnboundedPreceding, end, ..
        }) => (None, FrameEnd::Row(offset(end)?)),
        None
        | Some(Frame {
            start: FrameBound::UnboundedPreceding, end: FrameBound::CurrentRow, ..
        }) => (None, FrameEnd::LastPeer),
        Some(Frame { unit, start, end, .. }) => match (unit, offset(start)?, offset(end)?) {
            (_, start, end) if start > end => return None,
            (FrameUnit::Rows, start, end) => (Some(start), FrameEnd::Row(end)),
            (FrameUnit::Range, start, end) if order_by.len() == 1 => {
                return Some(Method::Range { function, start, end });
            }
            _ => return None,
        },
    };
    Some(Method::Frame { function, start, end })
}

/// How much further on than the current row a bound is.
fn offset(bound: &FrameBound) -> Option<i64> {
    match bound {
        FrameBound::Preceding(count) => distance(count).map(|count| -count),
        FrameBound::CurrentRow => Some(0),
        FrameBound::Following(count) => distance(count),
        FrameBound::UnboundedPreceding | FrameBound::UnboundedFollowing => None,
    }
}
