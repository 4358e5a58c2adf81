export interface Alarm {
  /** Runs the task after this turn of the event loop, so that one run serves all the turn's requests. */
  readonly afterTurn: () => void
  /** Runs the task after the current callback, since a turn under overload outlasts the queue. */
  readonly afterCallback: () => void
}

/**
 * Schedules `task`, and never runs it inline. While it runs, the alarm is deaf; `onDone` then sets it again if there
 * is more to do. So there is at most one run at a time, and one waiting.
 */
export function createAlarm (task: () => Promise<void>, onDone: () => void): Alarm {
  let state: 'off' | 'afterTurn' | 'afterCallback' | 'running' = 'off'
  let immediate: NodeJS.Immediate | undefined

  async function ring (): Promise<void> {
    state = 'running'
    await task()
    state = 'off'
    onDone()
  }

  return {
    afterTurn () {
      if (state !== 'off') return
      state = 'afterTurn'
      immediate = setImmediate(ring)
    },
    afterCallback () {
      if (state === 'afterTurn') clearImmediate(immediate)
      else if (state !== 'off') return
      state = 'afterCallback'
      process.nextTick(ring)
    }
  }
}
