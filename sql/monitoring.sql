-- Monitoring with time: confirmations, cancellations, a timeout, a burst, and a change of state.

set clock manual at 1000;

create table machine(id integer primary key, state text);
create table alarm(id integer primary key, machine int, at int);
create table confirmation(alarm int, at int);
create table cancellation(alarm int, at int);
create table started(machine int, at int);
create table noisy(machine integer primary key, alarms int);
create table log(at int, what text);

define event alarm time at expire;
define event confirmation time at expire;
define event cancellation time at expire;
define event started time at expire;

-- The machine must run from the alarm until the confirmation.
define rule confirmed
if machine.state = 'running' and a.machine = machine.id and c.alarm = a.id and c after[1, 5] a
from a in alarm, c in confirmation
then append log (clock(), 'alarm ' || a.id || ' confirmed');

define rule cancelled
if c.alarm = a.id and c after[0, 4] a
from a in alarm, c in cancellation
then append log (clock(), 'alarm ' || a.id || ' cancelled');

-- Absence waits: this is undecided until 30 seconds have passed.
define rule unanswered
if not exists (select 1 from confirmation c where c.alarm = alarm.id and c after[0, 30] alarm)
  and not exists (select 1 from cancellation c where c.alarm = alarm.id and c after[0, 30] alarm)
then append log (clock(), 'alarm ' || alarm.id || ' went unanswered');

define rule bursts
if recent.alarms >= 3
from recent in (select a.machine, count(*) as alarms from alarm a where a in last 1 minute group by a.machine)
then maintain noisy (machine = recent.machine, alarms = recent.alarms);

define rule burst_began on append noisy then append log (clock(), 'machine ' || noisy.machine || ' is noisy');
define rule burst_ended on delete noisy then append log (clock(), 'machine ' || noisy.machine || ' is quiet');

-- A change of state becomes an event.
define rule starts
if machine.state = 'running' and previous machine.state is not 'running'
then append started (machine = machine.id);

define rule rough_start
if alarm.machine = started.machine and alarm after[0, 2] started
then append log (clock(), 'machine ' || started.machine || ' started roughly');

insert into machine values (1, 'idle');
update machine set state = 'running';
advance clock 1;
insert into alarm(machine) values (1);
advance clock 3;
insert into confirmation(alarm) values (1);
advance clock 10;
insert into alarm(machine) values (1), (1);
insert into cancellation(alarm) values (2);
advance clock 2 minutes;

select * from log;
select count(*) || ' alarms are left' from alarm;
