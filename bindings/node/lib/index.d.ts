/// <reference types="node" />

// The names and the type parameters are those of @types/better-sqlite3, which programs are written against.

/* eslint-disable @typescript-eslint/no-explicit-any -- SQL has no static types to give a callback */

declare namespace Database {
  type Value = null | number | bigint | string | Buffer;
  type Row = Record<string, Value>;

  interface Options {
    readonly?: boolean | undefined;
    fileMustExist?: boolean | undefined;
    /** The milliseconds to wait for a lock, by default 5000. */
    timeout?: number | undefined;
    /** Hears each statement before it runs. */
    verbose?: ((sql: string) => unknown) | undefined;
    /** The path of `ariel.node`, if a bundler has moved it. */
    nativeBinding?: string | undefined;
  }

  interface Database {
    readonly name: string;
    readonly open: boolean;
    readonly inTransaction: boolean;
    readonly readonly: boolean;
    readonly memory: boolean;

    /** Prepares one statement, SQL or Ariel's. */
    prepare<Parameters extends Given = unknown[], Result = unknown>(
      source: string,
    ): Statement<Parameters, Result>;
    /** Runs a script. */
    exec(source: string): this;
    pragma(source: string, options?: PragmaOptions): unknown;
    /** Gives a function that runs `body` in a transaction, or in a savepoint if one is open. */
    transaction<F extends AnyFunction>(body: F): Transaction<F>;
    function(name: string, body: AnyFunction): this;
    function(name: string, options: RegistrationOptions, body: AnyFunction): this;
    aggregate<Total>(name: string, options: AggregateOptions<Total>): this;
    table(name: string, definition: VirtualTableOptions | VirtualTableFactory): this;
    loadExtension(path: string, entryPoint?: string): this;
    backup(destination: string, options?: BackupOptions): Promise<BackupMetadata>;
    serialize(options?: SerializeOptions): Buffer;
    /** Has integers read as bigints by what is prepared or registered from now on, and in reports. */
    defaultSafeIntegers(state?: boolean): this;
    /** Allows writes while an iterator is open, and turns SQLite's defensive mode off. */
    unsafeMode(state?: boolean): this;
    /** Also ends its live queries, workers and backups. */
    close(): this;

    /** Runs a file of rules, whole or not at all. A rule that is unchanged does not fire again. */
    loadRules(rules: string | URL): this;
    /** Makes the stored rules those of a script. With `dryRun` it only lists the changes. */
    syncRules(rules: string | URL, options?: { dryRun?: boolean }): RuleChange[];
    /** The stored rules, in the order in which they were defined. */
    rules(): Rule[];
    /** Runs `body` now, with its writes as one transition: rules see their net effect. */
    transition<Result>(body: () => Result): Result;
    /** Runs data statements as one transition that fires no action. Assertions must still hold. */
    executeWithoutFiring(source: string): this;
    /** Registers what a rule's `call` runs. It may read. Its exception undoes the write. */
    procedure(name: string, body: AnyFunction): this;
    /** Hears `notify` after the commit: those of one name, or all. */
    listen(name: string, listener: (notice: Notice) => unknown): Stop;
    listen(listener: (notice: Notice) => unknown): Stop;
    /** Runs a statement with its rules, deferred ones too, and rolls it all back. */
    dryRun(source: string, ...parameters: unknown[]): DryRun;
    /** Hears each statement's events and firings when it is over. `details` adds tokens and matches. */
    trace(callback: (step: Step) => unknown, options?: { details?: boolean }): Stop;
    /** Hears each firing, or test of a condition, that takes so many milliseconds. */
    logSlowRules(threshold: number, log: (slow: SlowRule) => unknown): this;
    logSlowRules(threshold: null): this;

    /**
     * Keeps a `select`'s result up to date, and tells `callback` of each change to it. This
     * connection's commits are delivered before they return, and those of others by themselves.
     */
    live<Result = Row>(
      source: string,
      parameters?: object,
      callback?: (change: LiveChange<Result>) => unknown,
      options?: LiveOptions,
    ): Live<Result>;
    live<Result = Row>(
      source: string,
      callback: (change: LiveChange<Result>) => unknown,
      options?: LiveOptions,
    ): Live<Result>;

    readonly clock: Clock;
    /** Meets the deadlines that have passed, without waiting for the event loop to do so. */
    tick(): this;
    /** The milliseconds until the next deadline, or null if there is none. */
    nextDeadline(): number | null;

    /**
     * Hands a subscription's notices to `handler`, one at a time, until the database closes. A
     * transaction that the handler leaves open is committed with the acknowledgement. If the handler
     * fails, that is rolled back, and the notice comes again later.
     */
    consume(
      subscription: string,
      handler: (delivery: Delivery) => unknown,
      options?: ConsumeOptions,
    ): Promise<void>;
  }

  type AnyFunction = (...parameters: any[]) => unknown;
  /** Values by position as a tuple, or else the one argument: an object of names, or a value. */
  type Given = unknown[] | NonNullable<unknown>;
  type Spread<Parameters> = Parameters extends unknown[] ? Parameters : [Parameters];

  interface Statement<Parameters extends Given = unknown[], Result = unknown> {
    readonly database: Database;
    readonly source: string;
    /** Whether it gives rows. */
    readonly reader: boolean;
    readonly readonly: boolean;
    readonly busy: boolean;

    run(...parameters: Spread<Parameters>): RunResult;
    get(...parameters: Spread<Parameters>): Result | undefined;
    all(...parameters: Spread<Parameters>): Result[];
    iterate(...parameters: Spread<Parameters>): IterableIterator<Result>;
    /** Gives it its values for good. */
    bind(...parameters: Spread<Parameters>): this;
    /** Makes each row its first value. */
    pluck(state?: boolean): this;
    /** Makes each row an object of tables. */
    expand(state?: boolean): this;
    /** Makes each row an array. */
    raw(state?: boolean): this;
    safeIntegers(state?: boolean): this;
    columns(): ColumnDefinition[];
  }

  interface RunResult {
    /** By the statement itself, and not by rules. */
    changes: number;
    lastInsertRowid: number | bigint;
  }

  interface ColumnDefinition {
    name: string;
    column: string | null;
    table: string | null;
    database: string | null;
    type: string | null;
  }

  interface Transaction<F extends AnyFunction = AnyFunction> {
    (...parameters: Parameters<F>): ReturnType<F>;
    readonly default: Transaction<F>;
    readonly deferred: Transaction<F>;
    readonly immediate: Transaction<F>;
    readonly exclusive: Transaction<F>;
    readonly database: Database;
  }

  interface PragmaOptions {
    /** Gives only the first value. */
    simple?: boolean | undefined;
  }

  interface RegistrationOptions {
    varargs?: boolean | undefined;
    deterministic?: boolean | undefined;
    safeIntegers?: boolean | undefined;
    directOnly?: boolean | undefined;
  }

  interface AggregateOptions<Total = any> extends RegistrationOptions {
    start?: Total | (() => Total);
    step: (total: Total, ...values: any[]) => Total | void;
    /** Makes it a window function. */
    inverse?: ((total: Total, ...values: any[]) => Total | void) | undefined;
    result?: ((total: Total) => unknown) | undefined;
  }

  interface VirtualTableOptions {
    rows: (...values: any[]) => Generator;
    columns: string[];
    parameters?: string[] | undefined;
    safeIntegers?: boolean | undefined;
    directOnly?: boolean | undefined;
  }

  type VirtualTableFactory = (
    this: { module: string; database: string; table: string },
    ...parameters: string[]
  ) => VirtualTableOptions;

  interface SerializeOptions {
    attached?: string;
  }

  interface BackupOptions {
    attached?: string;
    /** May give the number of pages to copy in each step from now on. */
    progress?: (metadata: BackupMetadata) => number | void;
  }

  interface BackupMetadata {
    totalPages: number;
    remainingPages: number;
  }

  interface SqliteError extends Error {
    /** Such as `SQLITE_BUSY`. A rule's abort is `SQLITE_CONSTRAINT_TRIGGER`. */
    code: string;
    /** The rule that aborted or failed. */
    rule?: string;
    /** An abort's own message, or null if it gave none. */
    reason?: string | null;
    /** The first of the matches that an abort was for. */
    matches?: Match[];
    matchCount?: number;
  }

  /** Ends a listener or a trace. */
  type Stop = () => void;

  /** A row for each of a rule's variables. Columns that no rule reads may be left out. */
  interface Match {
    rows: Record<string, Row>;
    /** For the variables that range over replaced rows. */
    previous: Record<string, Row>;
  }

  /** What a rule's `notify` said. */
  interface Notice {
    name: string;
    rule: string;
    values: Row;
  }

  /** A row's net change. */
  interface RowEvent {
    type: 'event';
    text: string;
    table: string;
    kind: 'append' | 'replace' | 'delete';
    old: Row | null;
    new: Row | null;
  }

  interface Firing {
    type: 'firing';
    text: string;
    rule: string;
    matches: Match[];
    /** The rule whose firing made it pending, if one did. */
    cause: string | null;
    depth: number;
  }

  type Step = RowEvent | Firing | { type: 'step'; text: string };

  interface DryRun {
    text: string;
    events: RowEvent[];
    firings: Firing[];
    /** What the statement, or a commit after it, would throw. Null if both would succeed. */
    error: unknown;
  }

  /** A stored rule, and what it has done on this connection. */
  interface Rule {
    name: string;
    form: 'rule' | 'row rule' | 'statement rule' | 'assertion' | 'materialized view';
    ruleset: string;
    priority: number;
    state: 'active' | 'inactive' | 'asleep' | 'broken';
    text: string;
    /** The table that it maintains, while it is active. */
    maintains: string | null;
    firings: number;
    matches: number;
    /** In milliseconds. */
    time: number;
    rowsRead: number;
    rowsWritten: number;
  }

  interface RuleChange {
    kind: 'create' | 'replace' | 'drop' | 'activate' | 'deactivate';
    rule: string;
  }

  interface SlowRule {
    text: string;
    rule: string;
    stage: 'matching' | 'firing';
    /** In milliseconds. */
    time: number;
    rowsRead: number;
    rowsWritten: number;
  }

  /** The clock that rules read. It is stored in the file. */
  interface Clock {
    now(): Date;
    /** Makes it manual: at a date, at milliseconds since 1970, or where it stands. */
    set(moment?: Date | number): void;
    /** Moves a manual clock forward, and meets the deadlines on the way. */
    advance(milliseconds: number): void;
    useSystem(): void;
  }

  /** It keeps the process alive until it is closed. Leaving a `for await` over it closes it. */
  interface Live<Result = Row> extends AsyncIterable<LiveChange<Result>>, Disposable {
    /** The result as of the last delivery. Throws the error that has ended it, if one has. */
    readonly rows: Result[];
    readonly open: boolean;
    /** Says how it is kept up to date, and why it was last read whole. */
    explain(): string;
    close(): void;
  }

  interface LiveOptions {
    /** Hears the error that ends a query which can no longer run. */
    onError?: ((error: unknown) => unknown) | undefined;
  }

  interface LiveChange<Result = Row> {
    /** The new result. A row that has neither changed nor moved is the same object as before. */
    rows: Result[];
    /** An updated row is both added and removed. */
    added: Result[];
    removed: Result[];
    /** Applied in turn, they make the new result from the last. */
    edits: LiveEdit<Result>[];
  }

  interface LiveEdit<Result = Row> {
    type: 'insert' | 'remove';
    index: number;
    row: Result;
  }

  /** A notice that a worker has received. */
  interface Delivery {
    /** It is never used again. */
    id: number;
    name: string;
    /** Only a failure may have none. */
    rule: string | null;
    /** A JSON object. */
    payload: string;
    /** The payload, parsed. */
    values: Record<string, unknown>;
    /** From 1. */
    attempt: number;
  }

  interface ConsumeOptions {
    /** Ends the loop when no notice has come for so many milliseconds. */
    idle?: number | undefined;
    /** Ends the loop, once the notice in hand is settled. */
    signal?: AbortSignal | undefined;
  }

  interface DatabaseConstructor {
    /** Opens a file, or a copy in memory of the bytes that `serialize` gave. */
    new (source?: string | Buffer, options?: Options): Database;
    (source?: string | Buffer, options?: Options): Database;
    readonly prototype: Database;
    readonly SqliteError: {
      new (message: string, code: string): SqliteError;
      (message: string, code: string): SqliteError;
      readonly prototype: SqliteError;
    };
  }
}

declare const Database: Database.DatabaseConstructor;
export = Database;
