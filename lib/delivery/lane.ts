import type PQueue from 'p-queue'

/**
 * Gives a function that puts `task` in the lane, unless it is already waiting there, so the lane stays short however
 * often it is called. Its promise resolves after a run that began no earlier than the call.
 */
export function coalesce (lane: PQueue, task: () => Promise<void>): () => Promise<void> {
  let waiting = false
  let latest: Promise<void>

  function start (): Promise<void> {
    waiting = false
    return task()
  }

  return function schedule () {
    if (waiting) return latest
    waiting = true
    // An idle lane starts the task inside add(), and the task may itself schedule the next run.
    const previous = latest
    const run = lane.add(start)
    if (latest === previous) latest = run
    return run
  }
}
