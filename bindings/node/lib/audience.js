// Those who hear a connection's reports: listeners, traces and the log of slow rules.
'use strict';

const { tell, warn } = require('./errors.js');
const { eventOf, firingOf, rowOf } = require('./reports.js');

/** @import { Connection } from './connection.js' */
/** @import { Report } from './native.js' */
/** @import { Notice, SlowRule, Step } from './index.js' */

class Audience {
  /** @type {Set<{ name: string | undefined, hear: (notice: Notice) => unknown }>} */
  listeners = new Set();
  /** @type {Set<{ details: boolean, hear: (step: Step) => unknown }>} */
  traces = new Set();
  /** @type {((slow: SlowRule) => unknown) | undefined} */
  slowRuleLog;

  /**
   * @param {Report} report
   * @param {Connection} connection
   */
  deliver(report, connection) {
    const { safeIntegers } = connection;
    switch (report.type) {
      case 'Notification': {
        const { rule, record } = report;
        return this.#notify({ name: record.name, rule, values: rowOf(record, safeIntegers) });
      }
      case 'Warning':
        return warn(`rule ${report.rule}: ${report.message}`, { rule: report.rule });
      case 'Failure': {
        const { occasion, failure } = report;
        const cause = connection.errorOf(failure);
        return warn(`${occasion}: ${failure.message}`, { rule: failure.rule, cause });
      }
      case 'Event':
        return this.#trace(eventOf(report.event, safeIntegers));
      case 'Firing':
        return this.#trace(firingOf(report.firing, safeIntegers));
      case 'Step':
        return this.#trace({ type: 'step', text: report.text });
      case 'Slow':
        return this.slowRuleLog && tell('the log of slow rules', this.slowRuleLog, report.slow);
    }
  }

  /** @param {Notice} notice */
  #notify(notice) {
    const name = notice.name.toLowerCase();
    for (const listener of [...this.listeners]) {
      const isWanted = (listener.name ?? name) === name && this.listeners.has(listener);
      if (isWanted) tell('a listener', listener.hear, notice);
    }
  }

  /** @param {Step} step */
  #trace(step) {
    for (const { hear } of [...this.traces]) tell('a trace', hear, step);
  }
}

module.exports = { Audience };
