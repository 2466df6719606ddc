AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  Forwards the sign-ins of this account and Region to Knockwatch, and holds the role for its locks.
  It can be deployed everywhere, as a StackSet: where a part is not needed, it is left out. See docs/aws.md.

Parameters:
  HomeAccount: {Type: String, AllowedPattern: "^[0-9]{12}$", Description: The account of the main stack.}
  HomeRegion: {Type: String, AllowedPattern: "^[a-z0-9-]+$", Description: The Region of the main stack. The lock role is made with this Region's stack.}
  FunctionRoleArn:
    Type: String
    Default: ""
    AllowedPattern: "^(arn:[a-z-]+:iam::[0-9]{12}:role/.+)?$"
    Description: The main stack's output. It lets the function lock users here, which is the right to make an admin.
  ProtectedUsers:
    Type: CommaDelimitedList
    Default: ""
    AllowedPattern: "^(arn:[a-z-]+:iam::[0-9*]+:user/.+)?$"
    Description: As in the main stack.
  DisableKeys: {Type: String, Default: "false", AllowedValues: ["true", "false"], Description: As in the main stack.}
  DeleteLoginProfile: {Type: String, Default: "false", AllowedValues: ["true", "false"], Description: As in the main stack.}

Conditions:
  InHomeAccount: !Equals [!Ref "AWS::AccountId", !Ref HomeAccount]
  InHomeRegion: !Equals [!Ref "AWS::Region", !Ref HomeRegion]
  Forwarding: !Not [!And [!Condition InHomeAccount, !Condition InHomeRegion]]
  # IAM is global, so only one of an account's stacks can hold the role.
  Locking: !And [!Not [!Condition InHomeAccount], !Condition InHomeRegion, !Not [!Equals [!Ref FunctionRoleArn, ""]]]
  Protecting: !And [!Condition Locking, !Not [!Equals [!Join ["", !Ref ProtectedUsers], ""]]]
  DisablingKeys: !And [!Condition Locking, !Equals [!Ref DisableKeys, "true"]]
  DeletingPasswords: !And [!Condition Locking, !Equals [!Ref DeleteLoginProfile, "true"]]

Resources:
  SignInRule:
    Type: AWS::Events::Rule
    Condition: Forwarding
    Properties:
      State: ENABLED_WITH_ALL_CLOUDTRAIL_MANAGEMENT_EVENTS
      EventPattern:
        source: [aws.signin]
        detail:
          eventName: [ConsoleLogin, SwitchRole, CredentialChallenge, CredentialVerification, UserAuthentication]
      Targets:
        - {Id: home, Arn: !Sub "arn:${AWS::Partition}:events:${HomeRegion}:${HomeAccount}:event-bus/default", RoleArn: !GetAtt ForwardRole.Arn}
  AssumeRoleRule:
    Type: AWS::Events::Rule
    Condition: Forwarding
    Properties:
      # These calls are read-only, and a rule that is merely ENABLED never sees them.
      State: ENABLED_WITH_ALL_CLOUDTRAIL_MANAGEMENT_EVENTS
      EventPattern:
        source: [aws.sts]
        detail:
          eventName: [AssumeRole, AssumeRoleWithSAML, AssumeRoleWithWebIdentity]
          userIdentity: {type: [{anything-but: AWSService}, {exists: false}]}
      Targets:
        - {Id: home, Arn: !Sub "arn:${AWS::Partition}:events:${HomeRegion}:${HomeAccount}:event-bus/default", RoleArn: !GetAtt ForwardRole.Arn}
  ForwardRole:
    Type: AWS::IAM::Role
    Condition: Forwarding
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Action: "sts:AssumeRole", Principal: {Service: events.amazonaws.com}}]
      Policies:
        - PolicyName: forward
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - {Effect: Allow, Action: "events:PutEvents", Resource: !Sub "arn:${AWS::Partition}:events:${HomeRegion}:${HomeAccount}:event-bus/default"}

  LockRole:
    Type: AWS::IAM::Role
    Condition: Locking
    Properties:
      RoleName: knockwatch-lock
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Action: "sts:AssumeRole", Principal: {AWS: !Ref FunctionRoleArn}}]
      Policies:
        - PolicyName: lock
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["iam:GetUser", "iam:ListUserPolicies", "iam:GetUserPolicy", "iam:PutUserPolicy", "iam:DeleteUserPolicy"]
                Resource: !Sub arn:${AWS::Partition}:iam::${AWS::AccountId}:user/*
  ProtectUsers:
    Type: AWS::IAM::RolePolicy
    Condition: Protecting
    Properties:
      RoleName: !Ref LockRole
      PolicyName: ProtectUsers
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Deny, Action: ["iam:PutUserPolicy", "iam:DeleteUserPolicy", "iam:UpdateAccessKey", "iam:DeleteLoginProfile"], Resource: !Ref ProtectedUsers}]}
  SwitchKeys:
    Type: AWS::IAM::RolePolicy
    Condition: DisablingKeys
    Properties:
      RoleName: !Ref LockRole
      PolicyName: SwitchKeys
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: ["iam:ListAccessKeys", "iam:UpdateAccessKey"], Resource: !Sub "arn:${AWS::Partition}:iam::${AWS::AccountId}:user/*"}]}
  DeletePasswords:
    Type: AWS::IAM::RolePolicy
    Condition: DeletingPasswords
    Properties:
      RoleName: !Ref LockRole
      PolicyName: DeletePasswords
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: "iam:DeleteLoginProfile", Resource: !Sub "arn:${AWS::Partition}:iam::${AWS::AccountId}:user/*"}]}

  # A stack must have a resource, even where every other is left out.
  Placeholder:
    Type: AWS::CloudFormation::WaitConditionHandle

Outputs:
  LockRoleArn: {Condition: Locking, Value: !GetAtt LockRole.Arn, Description: For the main stack's LockRoles.}
