// What the compiled part exports. Its source is in ../native.

/** An integer in a report is a bigint. */
export type Value = null | number | bigint | string | Buffer;
export type Bindable = null | undefined | number | bigint | string | ArrayBufferView;

/** What the compiled part throws for a failure of SQLite's or Ariel's. */
export interface Failure {
  resultCode: number;
  message: string;
  rule?: string;
  abort?: { reason: string | null; matches: Match[]; matchCount: number };
}

export interface Record {
  name: string;
  fields: { name: string; value: Value }[];
}

export interface Match {
  rows: Record[];
  previous: Record[];
}

export interface RowEvent {
  text: string;
  table: string;
  kind: 'append' | 'replace' | 'delete';
  old: Record | null;
  new: Record | null;
}

export interface Firing {
  text: string;
  rule: string;
  matches: Match[];
  cause: string | null;
  depth: number;
}

export type Report =
  | { type: 'Notification'; rule: string; record: Record }
  | { type: 'Warning'; rule: string; message: string }
  | { type: 'Failure'; occasion: string; failure: Failure }
  | { type: 'Event'; event: RowEvent }
  | { type: 'Firing'; firing: Firing }
  | { type: 'Step'; text: string }
  | { type: 'Slow'; slow: import('./index.js').SlowRule };

export type LiveReport =
  | { type: 'LiveChange'; number: number; difference: Difference }
  | { type: 'LiveEnd'; number: number; failure: Failure };

export interface Rows {
  names: string[];
  values: Value[][];
}

export interface Difference {
  added: Rows;
  removed: Rows;
  /** Only an insertion has values. */
  edits: { index: number; values?: Value[] }[];
}

export interface Live {
  /** Only until it is closed. */
  rows(): Rows;
  explain(): string;
  close(): void;
}

export interface Prepared {
  id: number;
  reader: boolean;
  readonly: boolean;
  parameterCount: number;
  parameterNames?: (string | null)[];
  flaw?: 'empty' | 'several';
}

export interface OpenOptions {
  readonly: boolean;
  fileMustExist: boolean;
  timeout: number;
  maxLength: number;
}

export interface Signature {
  name: string;
  arity: number;
  safeIntegers: boolean;
  deterministic: boolean;
  directOnly: boolean;
}

export interface Aggregate<Group extends object> {
  start: () => Group;
  step: (this: Group, ...values: Value[]) => void;
  inverse?: (this: Group, ...values: Value[]) => void;
  value: (this: Group) => Bindable;
  finish: (this: Group) => Bindable;
}

export interface TableDefinition {
  declaration: string;
  parameters: string[];
  safeIntegers: boolean;
  directOnly: boolean;
  scan: (...values: (Value | undefined)[]) => () => Bindable[] | undefined;
}

export type TableFactory = (
  module: string,
  database: string,
  table: string,
  ...parameters: string[]
) => TableDefinition;

export interface Delivery {
  notice(): { id: number; name: string; rule: string | null; payload: string; attempt: number };
}

export interface Connection {
  close(): void;
  inTransaction(): boolean;
  prepare(sql: string, owner: object): Prepared;
  exec(script: string, log?: (sql: string) => unknown): void;
  setDefensive(isOn: boolean): void;
  loadExtension(path: string, entryPoint?: string): void;
  serialize(schema: string): Buffer | null;
  deserialize(image: Buffer, readonly: boolean): void;
  createFunction(signature: Signature, body: (...values: Value[]) => Bindable): void;
  createAggregate<Group extends object>(signature: Signature, body: Aggregate<Group>): void;
  createModule(name: string, isEponymous: boolean, factory: TableFactory): void;

  createProcedure(name: string, safeIntegers: boolean, body: (...values: Value[]) => void): void;
  beginTransition(): void;
  commitTransition(): void;
  rollbackTransition(): void;
  executeWithoutFiring(script: string): void;
  loadRules(script: string): void;
  syncRules(script: string, dryRun: boolean): import('./index.js').RuleChange[];
  rules(): import('./index.js').Rule[];
  dryRun(
    sql: string,
    values: Bindable[],
  ): { text: string; events: RowEvent[]; firings: Firing[]; failure?: Failure };
  setTrace(isOn: boolean, details: boolean): void;
  logSlowRules(milliseconds: number | null): void;
  tick(): void;
  nextDeadline(): number | null;
  live(statement: number, number: number): Live;

  seemsPlain(): boolean;
  poll(): number | null;
  nextDelivery(subscription: string): Delivery | null;
  beginAtOnce(): void;
  settle(delivery: Delivery, isDone: boolean): string | null;
}

export interface Backup {
  step(pages: number): {
    totalPages: number;
    remainingPages: number;
    state: 'done' | 'busy' | 'copying';
  };
  close(): void;
}

export interface Builder {
  rename(...names: string[]): void;
}

/** The arguments that say how rows are read. `take` is called as a method of `builder`. */
type Reading = [
  id: number,
  safeIntegers: boolean,
  plucks: boolean,
  builder: Builder,
  take: (...values: Value[]) => unknown,
];

export interface Addon {
  Connection: new (
    path: string,
    options: OpenOptions,
    queue: (it: Report | LiveReport) => void,
  ) => Connection;
  Backup: new (source: Connection, schema: string, path: string) => Backup;
  isInternal(name: string): boolean;

  bind(id: number, ...values: Bindable[]): void;
  run<Result>(
    id: number,
    safeIntegers: boolean,
    result: (changes: number, rowid: number | bigint) => Result,
    ...values: Bindable[]
  ): Result;
  get(...call: [...Reading, ...values: Bindable[]]): unknown;
  all(...call: [...Reading, ...values: Bindable[]]): void;
  next(...call: [...Reading, isFirst: boolean]): unknown;
  finish(id: number, keepsValues: boolean): void;
  columns(id: number): import('./index.js').ColumnDefinition[];
  expandedSql(id: number): string | null;
}
