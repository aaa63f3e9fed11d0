apiVersion: v2
name: keywell
description: Holds Matrix one-time keys for a very large bridge, and hands each out at most once
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.29.0-0"
