/** One frozen object for each route pattern and method, the same in every batch. */
export interface Route {
  /** The pattern, such as `/users/:id`, or `unmatched` for a 404. */
  readonly route: string
  readonly method: string
}

/** Samples, oldest first; never empty. Each reporter gets its own copy, to keep or change. */
export interface Batch {
  readonly valuesMs: Float64Array
  /** With `byRoute`, the route of each value. */
  readonly routes: readonly Route[] | undefined
}

/** Why samples never reached a reporter's destination. Later releases may add reasons. */
export type DropReason = 'overflow' | 'invalid' | 'future' | 'stale' | 'send_failed'

/** What the plugin offers a reporter. None of these throws. */
export interface ReporterContext {
  /** Whether batches will carry routes. */
  readonly byRoute: boolean
  /** Aborted once `app.close()` stops waiting: cancel whatever is still running. */
  readonly signal: AbortSignal
  /** Counts samples as delivered. */
  readonly sent: (samples: number) => void
  /** Counts samples as lost. With a cause, also logs a rate-limited warning. */
  readonly failed: (samples: number, cause?: unknown) => void
  /** Logs a rate-limited warning. */
  readonly warn: (message: string, cause?: unknown) => void
}

/** A destination. Methods may return a promise, and are called one at a time unless one takes over 5 s. */
export interface Reporter {
  /** Its key in `stats().reporters`. */
  readonly name: string
  /** Set when `report` only stores samples. They then stay uncounted until `context.sent` or `context.failed`. */
  readonly buffers?: boolean
  /** Called once, at registration. */
  start?: (context: ReporterContext) => unknown
  /** Returning counts the batch as sent and throwing as failed, less what was counted through the context. */
  report: (batch: Batch) => unknown
  /** Takes the losses since the last call that succeeded. */
  dropped?: (reason: DropReason, count: number) => unknown
  /** Delivers whatever is buffered. Called by `app.queueTime.flush()` and before `close`. */
  flush?: () => unknown
  /** Called once, last. */
  close?: () => unknown
}
