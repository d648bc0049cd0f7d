// Package triage tests the order in which requests run when there is too little CPU for
// them. The whole process has one processor, and so each server has one loop.
package triage
