// Only compiled: the declarations take what applications write, and refuse mistakes.
import Database, { SqliteError } from 'better-sqlite3';

interface Stock {
  item: string;
  qty: number;
}

const db: Database.Database = new Database('app.db', { readonly: false });
const find = db.prepare<[string], Stock>('select * from stock where item = ?');
export const qty: number | undefined = find.get('bolt')?.qty;
// @ts-expect-error: the parameter is text.
find.get(1);

const add = db.prepare<Stock>('insert into stock values (@item, @qty)');
const addAll = db.transaction((rows: Stock[]) => rows.map((row) => add.run(row).changes));
export const changes: number[] = addAll.immediate([{ item: 'nut', qty: 1 }]);
// @ts-expect-error: `qty` is missing.
addAll([{ item: 'nut' }]);

using live = db.live<Stock>('select * from stock where qty > ?', [0]);
for await (const { added } of live) added.map(({ item }) => item.toUpperCase());
// @ts-expect-error: there is no such column.
db.live<Stock>('select * from stock', ({ rows }) => rows[0].price);

export function ruleOf(error: unknown): string | undefined {
  return error instanceof SqliteError ? error.rule : undefined;
}
