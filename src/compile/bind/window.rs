//! Binds a `select` with window functions, in three layers: the values that its results and windows
//! read, a relation for each window, and the results.

use super::call::cannot_keep_up;
use super::projection::{Projection, Selection};
use super::scope::{Binder, Binding, Parts, Scope};
use super::types::{Type, exact_aggregate};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};
use crate::plan::{
    self, Aggregate, FrameEnd, Function, Operator, Partitioning, Ranking, RowLayout, WindowFunction,
};
use crate::sqlite::FunctionKind;
use crate::sqlite::RuleSql;
use crate::sqlite::ShownTable;
use crate::syntax::ast::{
    self, Arm, Call, Core, Exclude, ExprKind, Frame, FrameBound, FrameUnit, Literal, Name, Order,
    Over, Window,
};
use crate::syntax::{Nested, quote};
use crate::value::Sorting;

/// The values that the lowest layer gives, and the calls above it.
#[derive(Default)]
struct Hoisted {
    values: Vec<ast::Expr>,
    /// A different one for each value.
    names: Vec<String>,
    calls: Vec<WindowCall>,
}

/// A call whose operands are indexes of hoisted values.
struct WindowCall {
    name: Name,
    /// What the results call its column.
    label: String,
    partition_by: Vec<usize>,
    order_by: Vec<(usize, Order)>,
    arguments: Vec<usize>,
    method: Method,
}

/// How a call is computed.
enum Method {
    Ranking(Ranking),
    Neighbour {
        distance: i64,
    },
    Frame {
        function: Function,
        start: Option<i64>,
        end: FrameEnd,
    },
    /// By SQLite, with this frame as SQL.
    Other {
        filter: Option<usize>,
        frame: String,
    },
}

pub fn has_window(expr: &ast::Expr) -> bool {
    expr.any(&mut |part| matches!(part, Nested::Expr(ast::Expr { kind: ExprKind::Call(call), .. }) if call.window.is_some()))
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
    pub fn windowed(
        &mut self,
        selection: &Selection<'_>,
        results: &[&ast::Expr],
        name: &Name,
    ) -> Result<Projection> {
        let mut hoisted = Hoisted::default();
        let mut results: Vec<_> = results.iter().map(|result| (*result).clone()).collect();
        for result in &mut results {
            self.hoist(result, selection, &mut hoisted)?;
        }
        let Hoisted { values, names, mut calls } = hoisted;
        let aggregates = self.is_aggregating(selection.core) || self.has_aggregate(&values);
        let mut rows =
            self.values(selection, &values.iter().collect::<Vec<_>>(), aggregates, name)?;
        rows.names = names;
        for call in &mut calls {
            share_operands(call, &rows);
        }
        let volatile_calls = self.findings.volatile_calls;
        let volatile = rows.volatile;
        let relation = loop {
            let leading = calls[0].leading();
            let partitioning = self.partitioning(&calls[0], &rows)?;
            let mut functions = Vec::new();
            let width = rows.types.len();
            let mut later = Vec::new();
            let mut types = Vec::new();
            for call in calls {
                if call.leading() != leading || self.partitioning(&call, &rows)? != partitioning {
                    later.push(call);
                    continue;
                }
                functions.push(self.window_function(&call, &partitioning, &rows)?);
                types.push(call.result_type(&rows));
                rows.names.push(call.label);
            }
            calls = later;
            rows.arrange(&leading, width);
            rows.types.extend(types);
            let names = rows.names.clone();
            let types = rows.types.clone();
            let relation = rows
                .into_relation(name, Operator::Window(plan::Window { partitioning, functions }));
            if calls.is_empty() {
                break relation;
            }
            let column =
                |index| Expr::Column { slot: Slot::FIRST, position: RowLayout::column(index) };
            let outputs = (0..types.len()).map(column).collect();
            rows = Projection {
                branches: vec![self.over(relation, name, Parts::default(), outputs)],
                names,
                types,
                volatile,
            };
        };
        let bindings = vec![Binding::new(name.clone(), Slot::FIRST, relation.clone())];
        self.scopes.push(Scope { bindings, ..Scope::default() });
        let (outputs, types) =
            self.exprs(&results)?.into_iter().map(|value| (value.expr, value.ty)).unzip();
        let parts = self.scopes.pop().unwrap_or_default().parts;
        let branches = vec![self.over(relation, name, parts, outputs)];
        Ok(Projection {
            branches,
            names: Vec::new(),
            types,
            volatile: volatile || self.findings.volatile_calls > volatile_calls,
        })
    }

    /// Rewrites a result to read the columns of the layers below.
    fn hoist(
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
        let method = match self.own_method(call, &name, window.frame.as_ref(), &mut arguments)? {
            Some(method) => method,
            None => Method::Other {
                filter: call.filter.clone().map(|filter| hoisted.add(filter)),
                frame: window
                    .frame
                    .as_ref()
                    .map_or(Ok(String::new()), |frame| self.frame_sql(frame))?,
            },
        };
        Ok(WindowCall {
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
        })
    }

    /// How we compute a call ourselves, if we do. It then takes the `arguments` as they are left.
    fn own_method(
        &mut self,
        call: &Call,
        name: &str,
        frame: Option<&Frame>,
        arguments: &mut Vec<ast::Expr>,
    ) -> Result<Option<Method>> {
        let is_plain = call.filter.is_none();
        if let Some(ranking) = Ranking::named(name) {
            return Ok(is_plain.then_some(Method::Ranking(ranking)));
        } else if is_plain && (name == "lag" || name == "lead") {
            let distance =
                arguments.get(1).map_or(Ok(Some(1)), |distance| self.distance(distance))?;
            let Some(distance) = distance else { return Ok(None) };
            if arguments.len() > 1 {
                arguments.remove(1);
            }
            return Ok(Some(Method::Neighbour {
                distance: if name == "lag" { -distance } else { distance },
            }));
        }
        let Some((start, end)) = self.frame_bounds(frame)? else { return Ok(None) };
        let function = match Function::named(name) {
            Some(Function::Extreme) if is_plain && arguments.len() == 1 => {
                // Its value is the term of its order too.
                arguments.push(arguments[0].clone());
                Function::Extreme
            }
            Some(
                function @ (Function::Count | Function::Sum | Function::Total | Function::Average),
            ) => {
                let at = call.name.at;
                let mut value = arguments
                    .pop()
                    .unwrap_or(ast::Expr { kind: ExprKind::Literal(Literal::Integer(1)), at });
                if let Some(filter) = &call.filter {
                    let arms = vec![Arm { when: filter.clone(), then: value }];
                    value = ast::Expr {
                        kind: ExprKind::Case(Box::new(ast::Case {
                            subject: None,
                            arms,
                            otherwise: None,
                        })),
                        at,
                    };
                }
                arguments.push(value);
                function
            }
            _ => return Ok(None),
        };
        Ok(Some(Method::Frame { function, start, end }))
    }

    /// A number of rows, if that is what an expression plainly is.
    fn distance(&mut self, expr: &ast::Expr) -> Result<Option<i64>> {
        Ok(match expr.kind {
            ExprKind::Literal(Literal::Integer(count)) if count >= 0 => Some(count),
            _ => None,
        })
    }

    /// Where a frame starts and ends, if we can slide it.
    fn frame_bounds(&mut self, frame: Option<&Frame>) -> Result<Option<(Option<i64>, FrameEnd)>> {
        let running = Some((None, FrameEnd::LastPeer));
        let Some(Frame { unit, start, end, exclude }) = frame else { return Ok(running) };
        let starts_first = matches!(start, FrameBound::UnboundedPreceding);
        if *exclude != Exclude::NoOthers {
            return Ok(None);
        } else if *unit != FrameUnit::Rows {
            return Ok(if starts_first && matches!(end, FrameBound::CurrentRow) {
                running
            } else {
                None
            });
        }
        let mut distance = |bound: &FrameBound| -> Result<Option<i64>> {
            match bound {
                FrameBound::Preceding(count) => Ok(self.distance(count)?.map(|count| -count)),
                FrameBound::CurrentRow => Ok(Some(0)),
                FrameBound::Following(count) => self.distance(count),
                FrameBound::UnboundedPreceding | FrameBound::UnboundedFollowing => Ok(None),
            }
        };
        Ok(match (distance(start)?, distance(end)?) {
            (None, Some(end)) if starts_first => Some((None, FrameEnd::Row(end))),
            (Some(start), Some(end)) if start <= end => Some((Some(start), FrameEnd::Row(end))),
            _ => None,
        })
    }

    fn frame_sql(&mut self, Frame { unit, start, end, exclude }: &Frame) -> Result<String> {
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
        Ok(format!(
            " {} between {} and {} exclude {}",
            unit.keyword(),
            bound(start)?,
            bound(end)?,
            exclude.keywords()
        ))
    }

    fn partitioning(&self, call: &WindowCall, rows: &Projection) -> Result<Partitioning> {
        let sorting = |(value, order): &(usize, Order)| Sorting {
            collation: rows.types[*value].collation_or(&self.env.binary),
            descending: order.descending,
            nulls_first: order.nulls_first,
        };
        Ok(Partitioning {
            keys: self
                .group_keys(call.partition_by.iter().map(|key| &rows.types[*key]), call.name.at)?,
            order: call.order_by.iter().map(sorting).collect(),
        })
    }

    fn window_function(
        &self,
        call: &WindowCall,
        partitioning: &Partitioning,
        rows: &Projection,
    ) -> Result<WindowFunction> {
        let output = |value: &usize| partitioning.first_column() + value;
        let collation = |value: &usize| rows.types[*value].collation_or(&self.env.binary);
        Ok(match &call.method {
            Method::Ranking(ranking) => WindowFunction::Ranking(*ranking),
            Method::Neighbour { distance } => WindowFunction::Neighbour {
                value: output(&call.arguments[0]),
                distance: *distance,
                otherwise: call.arguments.get(1).map(output),
            },
            Method::Frame { function, start, end } => {
                let sorting = |value| Sorting {
                    collation: collation(value),
                    descending: call.name.is("max"),
                    nulls_first: false,
                };
                let order = call.arguments[1..].iter().map(sorting).collect();
                let aggregate = Aggregate {
                    input: output(&call.arguments[0]),
                    order,
                    exact: call.result_type(rows).decimal,
                    ..Aggregate::simple(function.clone())
                };
                WindowFunction::Frame { aggregate, start: *start, end: *end }
            }
            Method::Other { filter, frame } => {
                let column = |value: &usize| {
                    format!(
                        "c{} collate {}",
                        RowLayout::column(output(value)),
                        quote(collation(value).name())
                    )
                };
                let arguments: Vec<_> = call.arguments.iter().map(column).collect();
                let filter =
                    filter.as_ref().map(|filter| format!(" filter (where {})", column(filter)));
                let term = |(value, order): &(usize, Order)| {
                    let direction = if order.descending { "desc" } else { "asc" };
                    format!(
                        "{} {direction} nulls {}",
                        column(value),
                        if order.nulls_first { "first" } else { "last" }
                    )
                };
                let terms: Vec<_> = call.order_by.iter().map(term).collect();
                let order = if terms.is_empty() {
                    String::new()
                } else {
                    format!("order by {}", terms.join(", "))
                };
                let exact =
                    exact_aggregate(&call.name.text).filter(|_| call.result_type(rows).decimal);
                let table = self
                    .env
                    .create(ShownTable::plain(RowLayout::column(output(&rows.types.len()))))?;
                let sql = RuleSql::new(&format!(
                    "select rowid, {}({}){} over ({order}{frame}) from {}",
                    quote(exact.unwrap_or(&call.name.text)),
                    arguments.join(", "),
                    filter.unwrap_or_default(),
                    table.name
                ));
                self.validate(&sql, call.name.at)?;
                let amount = exact.map(|_| output(&call.arguments[0]));
                WindowFunction::Other { name: call.name.text.clone(), sql, table, amount }
            }
        })
    }
}

impl WindowCall {
    fn result_type(&self, rows: &Projection) -> Type {
        Type::of_call(&self.name.text, self.arguments.iter().map(|value| &rows.types[*value]))
    }

    /// The values that divide and order its rows.
    fn leading(&self) -> Vec<usize> {
        self.partition_by
            .iter()
            .copied()
            .chain(self.order_by.iter().map(|(value, _)| *value))
            .collect()
    }
}

/// Has a call's window name the first of equal values, so that equal windows look alike.
fn share_operands(call: &mut WindowCall, rows: &Projection) {
    for value in
        call.partition_by.iter_mut().chain(call.order_by.iter_mut().map(|(value, _)| value))
    {
        let is_same = |earlier: &usize| {
            rows.repeats(*earlier, *value)
                && rows.types[*earlier].collation == rows.types[*value].collation
        };
        *value = (0..*value).find(is_same).unwrap_or(*value);
    }
}
